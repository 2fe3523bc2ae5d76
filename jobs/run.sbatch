#!/bin/bash
# A run over several nodes that requeues itself at its walltime, until it is done.
#   sbatch jobs/run.sbatch STUDY DIR [--set KEY=VALUE ...]
# Submit it with bayesid's environment active. For Open MPI, export SLURM_MPI_TYPE=pmix first.
#SBATCH --job-name=bayesid
#SBATCH --nodes=2
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# MPICH names its shared memory after the job, so a requeued job would find what its last try left.
export MPIR_CVAR_NOLOCAL=1
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 bayesid run "$1" --out "$2" "${@:3}"
status=$?
if [[ $status == 75 ]]; then  # saved, and not finished
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
