#!/bin/bash
# One part of a sweep for each task of an array. Submit from this folder: sbatch array.slurm
# When all have ended, the same command without --part gathers their rows into one table.
#SBATCH --job-name=sparsegrid-sweep
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=00:30:00
# Two minutes before the end, the ranks are told to stop. Submit it again to resume.
#SBATCH --signal=TERM@120
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --kill-on-bad-exit sparsegrid sweep irbc --set countries="${COUNTRIES:-10}" --level 3 --vary phi=0.25:2:8 \
    --checkpoint irbc-sweep --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
