"""Error, attempts and bytes against the link's loss, beside periodic transmission, for docs/method/packet-loss.md.

python experiments/link_faults.py docs/images/links.png
"""

import sys
import warnings
from typing import Any

import numpy as np

import koetc_learn as kl
from koetc_learn.designing.design import linear_baseline
from koetc_learn.designing.problem import Options, Problem
from koetc_learn.report import figures
from koetc_learn.report.comparison import periodic_policy
from koetc_learn.verify.simulator import run_policies

LOSSES, BURST, RUNS = (0.0, 0.1, 0.3, 0.5, 0.7), 3, 200
PERIODS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32)
TASK = {"settling_time": 30, "observer": "auto", "track": [0], "input_limits": (-45, 55)}
MESSAGE, REPLY = 20, 8  # bytes: compact with sequence and checksum, and the head of that as an acknowledgement
# Changes come at moments that suit no period.
SETPOINT, LOAD = np.repeat([0.0, 3.0, -2.0, 1.0], [37, 151, 163, 249]), np.repeat([0.0, -8.0], [473, 127])


def measured(rig: Any, controller: kl.Controller, policy: Any, link: kl.Link) -> np.ndarray:
    """The rms error, and the attempts and bytes in 100 steps."""
    events = {"setpoint": SETPOINT, "load": LOAD, "noise": rig.noise, "link": link}
    (run,) = run_policies(rig, controller, [policy], np.zeros((RUNS, rig.n)), len(SETPOINT), **events)
    error = np.sqrt(np.square(run.states[:, :-1, 0] - SETPOINT).mean())
    size = MESSAGE * run.sent.mean() + REPLY * link.acknowledged * run.delivered.mean()
    return np.array([error, 100 * run.sent.mean(), 100 * size])


def main(path: str) -> None:
    warnings.simplefilter("ignore", kl.KoetcWarning)
    rig, curves = kl.make_plant("air_heater"), dict[str, list[Any]]()
    log = kl.collect(rig, episodes=1, steps=3000)
    problem, unaware = Problem.of(log, Options(**TASK)), kl.train(log, kl.Polynomial(1, 1), progress=False, **TASK)
    linear = linear_baseline(problem, True)
    ideal = measured(rig, linear, linear.policy.periodic(1), kl.Link())[0]
    for loss in LOSSES:
        told, blind = (kl.Link(loss, BURST, acknowledged=acknowledged) for acknowledged in (True, False))
        found = {"trained for a perfect link": measured(rig, unaware, unaware.policy, blind)}
        for name, link in (("trained, unacknowledged", blind), ("trained, acknowledged", told)):
            made = kl.train(log, kl.Polynomial(1, 1), link=link, progress=False, **TASK) if loss else unaware
            found[name] = measured(rig, made, made.policy, link)
        # The clock has acknowledgements too, and a gain for its period. It gets the least error for as many attempts.
        clocks = [measured(rig, linear, periodic_policy(linear, period, problem.Q), told) for period in PERIODS]
        fair = [one for one in clocks if one[1] <= 1.1 * found["trained, acknowledged"][1]] or clocks[-1:]
        found["periodic, acknowledged"] = min(fair, key=lambda one: one[0])
        for name, row in found.items():
            curves.setdefault(name, []).append(row / [ideal, 1, 1])
            print(loss, name, curves[name][-1].round(2), flush=True)
    figure, axes = figures.new_figure(1, 3, (11, 3.2))
    labels = "error, relative to a perfect link", "attempts in 100 steps", "bytes in 100 steps"
    for column, (panel, label) in enumerate(zip(axes, labels, strict=True)):
        for name, rows in curves.items():
            panel.plot(100 * np.array(LOSSES), np.array(rows)[:, column], "o-", label=name)
        panel.set(xlabel="steps in which the link is down (%)", ylabel=label, ylim=(0 if column else 0.9, None))
    figures.add_legend(figure, axes[0])
    figures.save(figure, path)


if __name__ == "__main__":
    main(sys.argv[1])
