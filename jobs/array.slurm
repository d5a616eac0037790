#!/bin/bash
# One calibration for each task of an array. Submit from this folder: sbatch array.slurm
#SBATCH --job-name=sparsegrid-sweep
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=00:30:00
# Two minutes before the end, the ranks are told to save and stop. Submit it again to resume.
#SBATCH --signal=TERM@120
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --kill-on-bad-exit python sweep_irbc.py
