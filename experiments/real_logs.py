"""Train on three public logs, judge on physical models, and print the tables of docs/method/benchmarks-tracking.md.

python experiments/real_logs.py FOLDER_OF_LOGS [zoh|predictive]
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rig_models import MODELS, Ideal, Model, score

import koetc_learn as kl
from koetc_learn._support.display import as_markdown
from koetc_learn.deploy.runtime import Runtime
from koetc_learn.designing.design import linear_baseline
from koetc_learn.designing.problem import Options, Problem
from koetc_learn.loop.policy import Policy
from koetc_learn.report.comparison import periodic_policy, send_on_delta
from koetc_learn.report.protocol import OPERATION

PERIODS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 75)


def settings(model: Model, hold: str) -> dict[str, Any]:
    return {
        "observer": "auto", "track": list(range(len(model.step))), "hold": hold, "settling_time": model.settling_time,
        "Q": np.square(model.errors) ** -1.0, "R": np.square(model.efforts) ** -1.0,
        "operating_point": {"state": model.point}, "input_limits": model.limits,
    }  # fmt: skip


def judged(model: Model, controller: kl.Controller, policy: Policy | None = None) -> Any:
    return score(model, lambda start: Runtime(controller.loop.replaced(policy=policy or controller.policy)))


def rows_of(model: Model, data: kl.Trajectories, hold: str) -> dict[str, Any]:
    options, linear = settings(model, hold), kl.Polynomial(data.n, 1)
    trained = kl.train(data, kl.Autoencoder(data.n), progress=False, **options)
    rows = {
        "`train`, autoencoder": judged(model, trained),
        "`train`, linear, `steps=0`": judged(model, kl.train(data, linear, steps=0, progress=False, **options)),
        "`design`, linear": judged(model, kl.design(data, linear, **options)),
    }
    # The rivals get the trained observer, and their one setting is chosen on the judge itself.
    problem = Problem.of(data, Options(**options))
    assert problem.observed is not None
    rival = replace(linear_baseline(problem, True, problem.hold), observer=trained.observer)
    spread = problem.observed.models.scales[1]
    families = {
        "periodic": (periodic_policy(rival, period, problem.Q) for period in PERIODS),
        "send-on-delta": (send_on_delta(rival, delta, spread) for delta in np.geomspace(0.02, 1.5, 14)),
    }
    ours = rows["`train`, autoencoder"]
    for name, policies in families.items():
        results = [judged(model, rival, policy) for policy in policies]
        fair = [one for one in results if one[1] <= OPERATION.leeway * ours[1] and one[2] <= 0.1] or results[:1]
        rows[name] = min(fair, key=lambda one: one[0])
    return rows


def main(logs: Path, hold: str) -> None:
    warnings.simplefilter("ignore", kl.KoetcWarning)
    columns = {}
    for name, model in MODELS.items():
        ideal, rows = score(model, partial(Ideal, model)), rows_of(model, kl.read_log(logs / name, **model.log), hold)
        columns[name] = {
            method: f"{sent:.1%} / {error / ideal[1]:.2f} / {offset:.2f} / {effort / ideal[3]:.2f}"
            for method, (sent, error, offset, effort) in rows.items()
        }
    body = [[method, *(column[method] for column in columns.values())] for method in columns["tclab"]]
    print(as_markdown([[hold, *columns], *body]).replace("\\`", "`"))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2] if sys.argv[2:] else "zoh")
