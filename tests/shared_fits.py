"""Hundreds of tests design from the same few logs. Two costly fits that depend on the log alone are made once."""

import copy
import hashlib
import pickle

from koetc_learn.designing import evidence, problem
from koetc_learn.identify import surrogate

RESULTS = {}
# The others have linear plants, or do not look at what the trial on a nonlinear model says.
WITH_THE_NONLINEAR_TRIAL = ("test_maps", "test_real_rigs", "test_advice", "test_disturbances")


def numbers_of(pairs):
    data = pairs.data
    return data.state_rows, data.input_rows, data.bounds, pairs.spans, vars(pairs.coords), pairs._predictor


def remembered(function, key_of):
    def wrapper(*arguments):
        key = hashlib.sha256(pickle.dumps((function.__name__, key_of(*arguments)))).digest()
        if key not in RESULTS:
            RESULTS[key] = function(*arguments)
        return copy.deepcopy(RESULTS[key])

    return wrapper


def share(patch, module):
    def of_a_surrogate(log, steps, prior, rng, device):
        return numbers_of(log.pairs), steps, prior is None, rng.bit_generator.state, str(device)

    patch.setattr(surrogate, "_fitted", remembered(surrogate._fitted, of_a_surrogate))
    patch.setattr(
        problem, "PlantModels", remembered(problem.PlantModels, lambda pairs, _, *rest: (numbers_of(pairs), rest))
    )
    if module not in WITH_THE_NONLINEAR_TRIAL:
        patch.setattr(evidence, "_with_every_bend", lambda found: found)
