"""The figures of docs/method/benchmarks-models.md: free runs on public logs, and `fit` beside any pykoop.

python experiments/models.py [FOLDER OF THE LOGS]
"""

import importlib.util
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import torch

import koetc_learn as kl

WARMUP = 50


def halves(data: kl.Trajectories) -> list[kl.Trajectories]:
    """Alternate quarters, since the hoop turns one way in the first half of its log and the other way in the second."""
    x, u = (np.array_split(part, 4) for part in (data.states[0][:-1], data.inputs[0]))
    return [kl.Trajectories(x[first::2], u[first::2]) for first in (0, 1)]


def free_runs(folder: Path) -> None:
    tanks = folder / "cascaded-tanks/dataBenchmark.csv"
    logs = {
        "cascaded tanks": [
            kl.Trajectories(*(np.genfromtxt(tanks, delimiter=",", skip_header=1, usecols=[k])[:, None] for k in pair))
            for pair in ((2, 0), (3, 1))
        ],
        "unbalanced disk": halves(kl.read_log(folder / "unbalanced-disk/training-val-test-data.npz", ["th"], ["u"])),
        "hoop motor": halves(kl.read_log(folder / "hoop-motor", ["y"], ["u"], time="time")),
    }
    for name, (fitting, test) in logs.items():
        for dictionary in (kl.Polynomial(1, 1), kl.Polynomial(1, 3), kl.RBF(1), kl.Fourier(1), kl.Autoencoder(1)):
            model = kl.fit(fitting, dictionary, observer="auto")
            score, kind = model.score(test, warmup=WARMUP), dict(model.settings()).get("maps", "linear")
            print(
                f"{name}, {type(dictionary).__name__}, {kind}: {score.error[0]:.3g}, {score.fit[0]:.1f} %", flush=True
            )


def beside_pykoop(plant: str, dictionary: kl.Dictionary, degree: int, samples: int) -> None:
    import pykoop

    # Many short episodes would slow pykoop down, so a long log is a few long ones.
    data = kl.collect(plant, 200, samples // 200)
    table = np.column_stack(
        [np.repeat(np.arange(len(data.states)), np.diff(data.bounds)), data.state_rows, data.input_rows]
    )
    lift = pykoop.SplitPipeline(lifting_functions_state=[("lift", pykoop.PolynomialLiftingFn(order=degree))])
    theirs = pykoop.KoopmanPipeline([("split", lift)], pykoop.Edmd())
    fits = lambda: kl.fit(data, dictionary), lambda: theirs.fit(table, n_inputs=data.m, episode_feature=True)
    seconds = [min(timeit.repeat(fit, number=1, repeat=2)) for fit in fits]
    x, u = data.states[0][:11], data.inputs[0][:11]
    rows = theirs.predict_trajectory(np.c_[0 * x[:, :1], x, u], relift_state=False)[:, 1:]
    ours = kl.fit(data, dictionary).predict(kl.Trajectories(x, u))[0]
    apart, errors = np.abs(ours - rows).max(), [np.abs(one - x).max() for one in (ours, rows)]
    print(
        f"{plant}, degree {degree}, {data.samples} samples: {seconds[0]:.2f} s against {seconds[1]:.2f} s. Ten steps "
        f"differ by {apart:.2g}, with errors of {errors[0]:.2g} and {errors[1]:.2g}",
        flush=True,
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if importlib.util.find_spec("pykoop"):
        beside_pykoop("linear", kl.Polynomial(kl.make_plant("linear").n, 1), 1, 10**4)
        beside_pykoop("slow_manifold", kl.Polynomial(2, 2), 2, 10**4)
        for samples in (10**5, 10**6):
            beside_pykoop("pendulum", kl.Polynomial(2, 3), 3, samples)
    if len(sys.argv) > 1:
        free_runs(Path(sys.argv[1]))
