#!/usr/bin/env bash
# A Ray head and workers on this machine, on loopback, until Ctrl-C. For trying out --address.
# usage: deploy/local_cluster.sh [WORKERS=2] [CPUS_EACH=1] [PORT=6379]
set -euo pipefail
workers=${1:-2} cpus=${2:-1} address=127.0.0.1:${3:-6379}

folder=$(mktemp -d /tmp/rs-XXXXXX)
nodes=()
trap 'kill "${nodes[@]}" 2>/dev/null; wait; rm -rf "$folder"' EXIT
trap 'exit 130' INT TERM

# Without this file under HOME, Ray's head asks the cloud metadata addresses even when usage statistics are off.
echo '{}' >"$folder/ray_bootstrap_config.yaml"
# The nodes get your own token (~/.ray/auth_token, made if need be), so that your commands may join them.
RAY_AUTH_TOKEN=${RAY_AUTH_TOKEN:-$(ray get-auth-token --generate)}
export RAY_AUTH_TOKEN RAY_USAGE_STATS_ENABLED=0
start() {
  RAYSAMPLER_HOME=$HOME HOME=$folder python "$(dirname "$0")/loopback_ray.py" start --block \
    --object-store-memory=500000000 --min-worker-port=0 --max-worker-port=0 "$@" >>"$folder/log" 2>&1 &
  nodes+=($!)
}
await_nodes() {
  until [ "$(grep -c 'Ray runtime started' "$folder/log")" -ge "$1" ]; do
    kill -0 "${nodes[-1]}" 2>/dev/null || { cat "$folder/log" >&2; exit 1; }
    sleep 0.5
  done
}

touch "$folder/log"
start --head --port="${address#*:}" --num-cpus=0 --include-dashboard=false --temp-dir="$folder"
await_nodes 1
for ((worker = 1; worker <= workers; worker++)); do
  start --address="$address" --num-cpus="$cpus"
  await_nodes $((worker + 1))
done
echo "Ready: RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 raysampler run RUN.toml --store STORE --address $address"
wait
