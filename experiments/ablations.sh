#!/usr/bin/env bash
# Every ablation preset on one plant. Further arguments go to koetc; run it again to go on after an interruption.
#   experiments/ablations.sh pendulum OUT launcher=joblib shards=2 shard=0,1
set -euo pipefail
plant=${1:?name a plant} out=${2:?name a folder}
for preset in dictionaries loss_terms lift_size data_amount noise disturbance hold_trigger prediction; do
    koetc ablate "plant=$plant" "experiment=$preset" "out=$out/$preset" "${@:3}"
done
