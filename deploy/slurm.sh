#!/usr/bin/env bash
# usage: sbatch deploy/slurm.sh RUN.toml STORE      with raysampler[cluster] on the PATH of every node
# A job that is requeued or submitted again resumes its store.
#SBATCH --job-name=raysampler
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --signal=B:TERM@120
set -euo pipefail
run_file=$1 store=$2

# Other users of the cluster can reach Ray's ports, so they need a token.
RAY_AUTH_TOKEN=$(python3 -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head_ip=$(getent ahostsv4 "${nodes[0]}" | awk 'NR == 1 {print $1}')
port=$((20000 + SLURM_JOB_ID % 10000))
start_on() { srun --nodes=1 --ntasks=1 --nodelist="$1" ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${@:2}" & }

start_on "${nodes[0]}" --head --node-ip-address="$head_ip" --port="$port" --include-dashboard=false
for _ in {1..60}; do
  ray health-check --address="$head_ip:$port" 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start_on "$node" --address="$head_ip:$port"
done

# exec, so that Slurm's SIGTERM before the time limit reaches raysampler, which saves and exits.
if raysampler status "$store" >/dev/null 2>&1; then
  exec raysampler resume "$store" --address "$head_ip:$port"
fi
exec raysampler run "$run_file" --store "$store" --address "$head_ip:$port"
