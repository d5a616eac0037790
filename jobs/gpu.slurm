#!/bin/bash
# One rank for each GPU. Submit from this folder, with your MPI, CUDA and Python environment loaded: sbatch gpu.slurm
#SBATCH --job-name=sparsegrid-gpu
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
set -euo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK DEVICE=gpu
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python solve_irbc.py
