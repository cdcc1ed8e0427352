"""The autoencoder against the linear dictionary on the hoop motor, for docs/method/benchmarks-tracking.md.

Both dictionaries are trained on the real log, and on the test model's response to the same inputs.

python experiments/motor_mismatch.py FOLDER_OF_LOGS
"""

import sys
import warnings
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np
from real_logs import judged, settings
from rig_models import MODELS, Ideal, score

import koetc_learn as kl

SEEDS = range(3)


def main(logs: Path) -> None:
    warnings.simplefilter("ignore", kl.KoetcWarning)
    model = MODELS["hoop-motor"]
    real, ideal = kl.read_log(logs / "hoop-motor", **model.log), score(model, partial(Ideal, model))
    speed = np.array(list(accumulate(real.inputs[0], model.advance, initial=real.states[0][0])))
    print(f"The test model misses the log by {np.sqrt(np.mean((speed - real.states[0]) ** 2)):.2f} rms.")
    noisy = speed + model.noise * np.random.default_rng(0).normal(size=speed.shape)
    simulated = kl.Trajectories(noisy, real.inputs[0], sample_time=model.sample_time)
    for name, data in {"real": real, "simulated": simulated}.items():
        for dictionary in (kl.Autoencoder(1), kl.Polynomial(1, 1)):
            train = partial(kl.train, data, dictionary, progress=False, **settings(model, "zoh"))
            sent, error, offset, _ = np.median([judged(model, train(seed=seed)) for seed in SEEDS], 0)
            print(f"{name} log, {type(dictionary).__name__}: {sent:.1%} / {error / ideal[1]:.2f} / {offset:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
