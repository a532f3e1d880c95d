#!/usr/bin/env bash
# Runs cases exactly as written, and scores each against its reference posterior or withheld data, or else requires it
# to converge. With no NAME: every case in cases/ that can be scored, and the quick ones in acceptance/.
# usage: scripts/reference_cases.sh FOLDER [NAME...]      where FOLDER has cases/, acceptance/ and tools/
set -euo pipefail
shared=$1
shift
stores=$(mktemp -d)
trap 'rm -rf "$stores"' EXIT

judge_of() {
  if [ -f "$1/reference.csv" ]; then
    echo compare_posterior
  elif [ -f "$1/withheld.parquet" ]; then
    echo score_votes
  elif [ -f "$1/withheld.csv" ]; then
    echo score_field
  fi
}

if [ $# = 0 ]; then
  for case in "$shared"/cases/*; do
    [ -z "$(judge_of "$case")" ] || set -- "$@" "cases/$(basename "$case")"
  done
  set -- "$@" acceptance/{areal_glasgow,areal_zeros,rollcall_court}
  python "$shared/tools/check_inputs" "$shared/acceptance/inputs"
fi
for name in "$@"; do
  store=$stores/run.zarr
  judge=$(judge_of "$shared/$name")
  raysampler run "$shared/$name/run.toml" --store "$store"
  if [ -n "$judge" ]; then
    python "$shared/tools/$judge" "$store" "$shared/$name"
  else
    raysampler status "$store" | grep '^Converged'
  fi
  rm -rf "$store"
done
