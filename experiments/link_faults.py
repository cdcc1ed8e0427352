"""What lost and late messages do, with and without a heartbeat. Prints the table of docs/deployment.md.

python experiments/link_faults.py
"""

import warnings
from itertools import product

import koetc_learn as kl
from koetc_learn._support.tables import as_markdown

FAULTS = {
    "a perfect link": {},
    "10 % lost": {"drop_rate": 0.1},
    "30 % lost": {"drop_rate": 0.3},
    "a step late": {"delay": 1},
}
HEARTBEAT = 10


def main() -> None:
    warnings.simplefilter("ignore", kl.KoetcWarning)
    plant, rows = kl.make_plant("pendulum"), [["Hold, heartbeat", *FAULTS]]
    for hold, heartbeat in product(("zoh", "predictive"), (None, HEARTBEAT)):
        options = {"hold": hold, "heartbeat": heartbeat, "Q": 1, "R": 0.1, "progress": False}
        made = kl.train(kl.collect(plant), kl.Autoencoder(2), plant.alpha, **options)
        runs = [kl.simulate(plant, made, plant.starts(200), 4 * plant.steps, **fault) for fault in FAULTS.values()]
        found = [run.metrics() for run in runs]
        cells = (
            f"{one.messages:.1f} / {one.settling:.0f} / {one.cost:.0f} / {one.runs - one.settled}" for one in found
        )
        rows.append([f"{hold}, {heartbeat or 'none'}", *cells])
    print("Messages / settling / cost / runs lost")
    print(as_markdown(rows))


if __name__ == "__main__":
    main()
