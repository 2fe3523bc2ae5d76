#!/bin/bash
# One job for each of many studies, without MPI. The result of NAME.toml goes into NAME-run beside it.
#   sbatch --array=0-2 jobs/array.sbatch linear.toml cubic.toml quintic.toml
#SBATCH --job-name=bayesid-array
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120

studies=("$@")
study="${studies[$SLURM_ARRAY_TASK_ID]}"
exec bayesid run "$study" --out "${study%.toml}-run" --set run.workers="$SLURM_CPUS_PER_TASK"
