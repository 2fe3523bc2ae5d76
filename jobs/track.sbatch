#!/bin/bash
# One ensemble across all the ranks, for a model whose forecast is the cost. Set filter.blocks to a multiple of the ranks.
# It saves five minutes before its walltime, and exits with 75. Submit it again to go on, on any number of ranks.
#   sbatch jobs/track.sbatch STUDY DIR [--set KEY=VALUE ...]
#SBATCH --job-name=bayesid-track
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 bayesid track "$1" --out "$2" "${@:3}"
