"""Join the ablations of the wide rigs into the table of docs/method/benchmarks-tracking.md.

for plant in titration cone_tank mixing_tank; do koetc ablate plant=$plant experiment=maps out=OUT/$plant; done
python experiments/maps.py OUT
"""

import sys
from pathlib import Path

import numpy as np
from headline import geometric_mean, records_of

from koetc_learn._support.display import as_markdown
from koetc_learn.report.ablation_summary import by_cell, lost, values

RIGS = ("titration", "cone_tank", "mixing_tank")
YARDSTICK = "autoencoder, train"  # errors are relative to this cell's baseline, which sends on every step


def main(out: Path) -> None:
    rigs = [by_cell(records_of(out / rig)) for rig in RIGS]
    ideal = [np.median(values(rig[YARDSTICK], "rms_error", baseline=True)) for rig in rigs]
    rows = [["Share of steps sent", *RIGS, "Mean", "Error", "Offset", "Lost", "Send-on-delta", "Periodic"]]
    for name in rigs[0]:
        cells = [rig[name] for rig in rigs]
        sent, error, offset = (
            np.array([np.median(values(seeds, key)) for seeds in cells]) for key in ("sent", "rms_error", "offset")
        )
        # A rival that cannot keep up with the error at any setting counts as sending on every step.
        swept = [next(record for record in seeds if record["rival_curves"])["rivals"] for seeds in cells]
        rivals = [[one.get(rival, {"sent": 1})["sent"] for one in swept] for rival in ("send-on-delta", "periodic")]
        rows.append([
            name, *(f"{share:.1%}" for share in (*sent, geometric_mean(sent))), f"{geometric_mean(error / ideal):.2f}",
            f"{offset.max():.2f}", f"{sum(lost(seeds).sum() for seeds in cells):.0f}",
            *(f"{geometric_mean(shares):.1%}" for shares in rivals),
        ])  # fmt: skip
    print(as_markdown(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
