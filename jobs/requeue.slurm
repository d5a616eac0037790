#!/bin/bash
# A solve that outlasts the wall time: it saves, goes back in the queue, and resumes. sbatch requeue.slurm
#SBATCH --job-name=sparsegrid-long
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# Two minutes before the end, this shell gets USR1. Without --batch or --full, scancel signals the ranks alone.
trap 'out_of_time=yes; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
out_of_time=no
srun --kill-on-bad-exit python solve_irbc.py &
step=$!
wait $step
status=$?
if [ $out_of_time = yes ]; then
    wait $step  # the signal ended the first wait; this one lasts until the checkpoint is written
    status=$?
    [ $status = 0 ] || scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
