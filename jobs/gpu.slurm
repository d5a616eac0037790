#!/bin/bash
# One rank for each GPU. Submit from this folder, with your MPI, CUDA and Python environment loaded: sbatch gpu.slurm
#SBATCH --job-name=sparsegrid-gpu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
# Two minutes before the end, the ranks are told to save and stop. Submit it again to resume.
#SBATCH --signal=TERM@120
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK DEVICE=gpu
srun --kill-on-bad-exit python solve_irbc.py
