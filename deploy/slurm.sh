#!/usr/bin/env bash
# An example for `sbatch`. It has not been run.
#
# The binary needs the `mpi` feature, and the checkpoint directory must be on a disk that all nodes share.
# A job that is requeued, or submitted again with another --ntasks, resumes from the last checkpoint.
#SBATCH --job-name=postclick
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=4G
#SBATCH --requeue
set -euo pipefail

srun --mpi=pmix --kill-on-bad-exit --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  postclick train --config shop.toml --checkpoint /shared/checkpoints/shop \
  --workers "$SLURM_NTASKS" --set train.threads="$SLURM_CPUS_PER_TASK" \
  --set train.batch=16384 --set embedding.memory=48GB
