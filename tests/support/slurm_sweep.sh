#!/usr/bin/env bash
# Opt-in: runs a sweep through a real one-node SLURM on loopback, and pre-empts one of its jobs.
# Needs root, .venv (make test), and Debian's slurm-wlm and munge. Everything lives in a temporary folder.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
python=$root/.venv/bin/python
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
finish() {
    scancel --me 2>/dev/null || true
    sleep 2
    kill "${daemons[@]}" 2>/dev/null || true
    echo "Logs are in $work"
}
trap finish EXIT

mkdir state spool
export SLURM_CONF=$work/slurm.conf
cat > slurm.conf <<CONF
ClusterName=loopback
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=26817
SlurmdPort=26818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=low Nodes=ALL Default=YES PriorityTier=1 State=UP
PartitionName=urgent Nodes=ALL PriorityTier=2 State=UP
CONF
head -c 1024 /dev/urandom > munge.key
chmod 600 munge.key
munged --foreground --force --key-file munge.key --socket "$work/munge.socket" \
    --pid-file munged.pid --seed-file munged.seed > munged.log 2>&1 &
daemons+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D > slurmd.log 2>&1 &
daemons+=($!)

wait_for() {
    for _ in $(seq 600); do
        if eval "$1"; then return; fi
        sleep 0.5
    done
    echo "Gave up waiting for: $1" >&2
    exit 1
}
wait_for 'sinfo --noheader --format=%T 2>/dev/null | grep -q idle'

# Each run takes both CPUs as two ranks, so the urgent job has to push one out.
cat > sweep.yaml <<'YAML'
base: quickstart
set:
  {heads: 2, head_dim: 8, seq_len: 32, batch_size: 4, data.val_tokens: 1024, trainer.max_steps: 1500,
   trainer.devices: 2, trainer.strategy: ddp, trainer.accelerator: cpu, checkpoint.every_n_steps: 100}
axes: {optimizer: [adamw, adamw-dw]}
lr: [3e-3]
slurm: {time: 30}
YAML
GLOO_SOCKET_IFNAME=lo OMP_NUM_THREADS=1 MASTER_ADDR=127.0.0.1 "$python" -m lit_adana sweep --config sweep.yaml &
sweep=$!
daemons+=($sweep)
wait_for 'compgen -G "runs/store/*/checkpoints/step-*" > /dev/null'
sbatch --partition=urgent --ntasks=2 --wrap 'sleep 1'
wait "$sweep"

grep -i 'preempted' slurmctld.log
grep -h -e 'Stopped by' -e 'Resuming after step' runs/store/*/slurm/*_0_log.out
grep -q 'Resuming after step' runs/store/*/slurm/*_0_log.out
test "$(grep -c ',finished,' runs/sweeps/sweep/results.csv)" = 2
echo "Both runs finished, and one was pre-empted, requeued and resumed."
