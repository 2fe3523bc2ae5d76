#!/bin/bash
# MCMC, the augmented EnKF and the KDE particle filter on one study, with the paper's 25,000 particles.
#   sbatch jobs/compare.sbatch STUDY DIR [--members N]
#SBATCH --job-name=bayesid-compare
#SBATCH --ntasks=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:30:00

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 bayesid compare "$1" --out "$2" --members 25000 "${@:3}"
