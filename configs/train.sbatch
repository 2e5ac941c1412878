#!/bin/bash
# sbatch configs/train.sbatch --config enoki --model.heads 40
#SBATCH --job-name=lit-adana
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit, the run finishes its step, saves, and requeues itself.
#SBATCH --signal=USR1@300

srun --kill-on-bad-exit=1 python -m lit_adana fit --config multi-node \
    --trainer.num_nodes "$SLURM_JOB_NUM_NODES" --trainer.devices "$SLURM_NTASKS_PER_NODE" "$@"
