#!/usr/bin/env bash
# Runs every case that has a reference posterior or withheld votes, exactly as written, and scores it.
# usage: scripts/reference_cases.sh FOLDER      where FOLDER has cases/ and tools/
set -euo pipefail
stores=$(mktemp -d)
trap 'rm -rf "$stores"' EXIT
for case in "$1"/cases/*/; do
  if [ -f "$case/reference.csv" ]; then
    judge=compare_posterior
  elif [ -f "$case/withheld.parquet" ]; then
    judge=score_votes
  else
    continue
  fi
  store=$stores/$(basename "$case").zarr
  raysampler run "$case/run.toml" --store "$store"
  python "$1/tools/$judge" "$store" "$case"
  rm -rf "$store"
done
