#!/bin/bash
# A run over several nodes that requeues itself at its walltime, until it is done.
#   sbatch jobs/run.sbatch STUDY DIR [--set KEY=VALUE ...]
# Submit it with bayesid's environment active. For Open MPI, export SLURM_MPI_TYPE=pmix first.
#SBATCH --job-name=bayesid
#SBATCH --nodes=2
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
: "${SECONDS_TO_SAVE:=90}" "${MOST_RESTARTS:=100}"

requeue() {
    ((${SLURM_RESTART_COUNT:-0} < MOST_RESTARTS)) && scontrol requeue "$SLURM_JOB_ID"
}

# A run that is slow to save is requeued all the same, and goes on from its last checkpoint.
time_is_short() {
    scancel --signal=USR1 "$SLURM_JOB_ID"
    (sleep "$SECONDS_TO_SAVE" && requeue) &
    timer=$!
}
trap time_is_short USR1

# MPICH names its shared memory after the job, so a requeued job would find what its last try left.
export MPIR_CVAR_NOLOCAL=1
# --wait ends the job if a rank dies. --kill-on-bad-exit would too, but also turns 75 into 137 if a rank lingers.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=0 --wait=60 bayesid run "$1" --out "$2" "${@:3}" &
step=$!
while wait $step; status=$?; ((status > 128)) && kill -0 $step 2> /dev/null; do :; done  # a signal ends a wait

# 75 is "saved, and not finished". The signal kills a rank that is only starting.
[[ -n $timer ]] && kill "$timer"
if [[ $status == 75 || (-n $timer && $status -gt 128) ]]; then
    requeue
fi
exit $status
