#!/usr/bin/env bash
# usage: sbatch deploy/slurm.sh RUN.toml STORE [OPTION...]    with raysampler[cluster] on the PATH of every node
# Near its time limit the job saves and requeues itself, and then continues its store. See docs/deploy.md.
#SBATCH --job-name=raysampler
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --no-kill
#SBATCH --signal=B:USR1@180
set -euo pipefail
usage="usage: sbatch slurm.sh RUN.toml STORE [OPTION...]"
run_file=${1:?$usage} store=${2:?$usage}
most_requeues=30

# Other users of the cluster can reach Ray's ports, so they need a token.
RAY_AUTH_TOKEN=$(python3 -c 'import secrets; print(secrets.token_hex(32))')
# Jobs that share a node must not share Ray's folder. Its path must be short, since it holds sockets.
RAY_TMPDIR=$(mktemp -d /tmp/rs-XXXXXXXX)
export RAY_AUTH_TOKEN RAY_TMPDIR RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_worker_niceness=0
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 # or each node waits 30 s for a head that has gone

sampler='' out_of_time=''
stop_sampler() { [[ -z $sampler ]] || kill -TERM "$sampler" 2>/dev/null || true; }
trap 'out_of_time=yes; echo "The time limit is near: saving."; stop_sampler' USR1
stop_ray() {
  scancel --signal=TERM "$SLURM_JOB_ID" || true # the steps alone, so that each node clears its folder
  for _ in {1..20}; do
    [[ $(jobs -rp) ]] || break
    sleep 1
  done
  rm -rf "$RAY_TMPDIR"
}
trap stop_ray EXIT

# Ray would count the whole machine's memory. With --mem=0 that is right.
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))}
percent=$((megabytes * 1024 * 1024 / 100))

start_ray() { # NODE, the chains' percentage of its memory, then options of `ray start`
  local memory=()
  ((percent == 0)) || memory=(--memory=$(($2 * percent)) --object-store-memory=$((10 * percent)))
  # shellcheck disable=SC2016  # the node's shell expands these
  srun --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    bash -c 'mkdir -p -m 700 "$RAY_TMPDIR"; trap "rm -rf $RAY_TMPDIR" EXIT; "$@"' node \
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${memory[@]}" \
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "${@:3}" >/dev/null &
}

# This script runs on the first node, which keeps some memory for it. Port 0 is any free one.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
start_ray "${nodes[0]}" 50 --head --port=0 --ray-client-server-port=$((20000 + SLURM_JOB_ID % 10000)) --include-dashboard=false
until [[ -s $RAY_TMPDIR/ray/ray_current_cluster ]]; do
  [[ $(jobs -rp) ]] || { echo "Ray's head did not start." >&2; exit 1; }
  sleep 1
done
address=$(<"$RAY_TMPDIR/ray/ray_current_cluster")
for node in "${nodes[@]:1}"; do
  start_ray "$node" 80 --address="$address"
done

raysampler run "$run_file" --store "$store" --continue --address "$address" "${@:3}" &
sampler=$!
[[ -z $out_of_time ]] || stop_sampler
# A signal ends `wait` early, so it is asked again once the sampler is gone.
while kill -0 "$sampler" 2>/dev/null; do wait "$sampler" || true; done
status=0
wait "$sampler" || status=$?

# Slurm requeues after preemption or a node's failure, but never at the time limit. 143 is a stop before sampling.
if [[ $out_of_time && $status =~ ^(130|143)$ ]]; then
  if ((${SLURM_RESTART_COUNT:-0} < most_requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Requeued $most_requeues times already. Submit the job again to go on." >&2
  fi
fi
exit "$status"
