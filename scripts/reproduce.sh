#!/usr/bin/env bash
# Reproduces the paper: four systems, 50 seeds. Run it again to continue after an interruption.
# Usage: reproduce.sh [--quick] [overrides, such as hydra/launcher=slurm]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

seeds=50 out=outputs/reproduction
if [[ ${1:-} == --quick ]]; then
    seeds=3 out=outputs/reproduction_quick
    shift
fi
sweep() {
    scripts/run.sh -m system=toy,surface,pendulum,cartpole "seed=range($seeds)" plots=false "$@"
}

status=0
sweep strategy=lookahead,teleport "hydra.sweep.dir=$out/defaults" "$@" || status=$?
((status <= 1)) || exit "$status"
sweep +experiment=paper strategy=local,entropy,random,aprbs "hydra.sweep.dir=$out/paper" "$@" || status=$?
((status <= 1)) || exit "$status"
scripts/run.sh report "$out"
echo "This took $((SECONDS / 60)) min $((SECONDS % 60)) s."
exit "$status"
