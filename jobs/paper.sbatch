#!/bin/bash
# The 2015 paper's job: 150 chains of 3000 draws over an EnKF of 5000 members, a chain to a rank.
#   bayesid init duffing-dense d && sbatch jobs/paper.sbatch d/study.toml d/paper
#SBATCH --job-name=bayesid-paper
#SBATCH --ntasks=150
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:20:00
#SBATCH --signal=USR1@60

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 bayesid run "$1" --out "$2" \
    --set filter.kind=enkf --set filter.members=5000 --set sampler.proposal=uniform \
    --set sampler.chains=150 --set sampler.draws=3000 --set sampler.warmup=200 "${@:3}"
