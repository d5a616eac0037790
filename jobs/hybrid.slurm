#!/bin/bash
# MPI with OpenMP. Submit from this folder, with your MPI and Python environment loaded: sbatch hybrid.slurm
#SBATCH --job-name=sparsegrid
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
# Two minutes before the end, the ranks are told to save and stop. Submit it again to resume.
#SBATCH --signal=TERM@120
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
srun --kill-on-bad-exit python solve_irbc.py
