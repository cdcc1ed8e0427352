"""The curves of one variable that a dictionary can draw."""

import copy

import numpy as np
import torch
from scipy.linalg import eigh

from koetc_learn._support.checks import Array
from koetc_learn._support.devices import CPU, cpu_default
from koetc_learn.dictionaries.base import Dictionary

REACH = 3**0.5  # points spread evenly up to here have size one, as a dictionary's states do
DISTINCT = 1e-7  # features that differ by less than this share give one shape
MOST_SHAPES = 7
STIFFNESS = 0.1  # the weight of a shape's curvature beside its size


def shapes_of(dictionary: Dictionary, count: int) -> Array:
    """(count, shapes): a straight line, then what the features add along each axis, the smoothest first.

    A wavy shape is scaled down, so that weights of size one give a plausible curve.
    """
    line = np.linspace(-REACH, REACH, count)
    with cpu_default(), torch.no_grad():
        dictionary = copy.deepcopy(dictionary).widened(1).to(CPU, torch.float64).eval()
        points = torch.tensor(np.kron(np.eye(dictionary.n), line[:, None]))
        dictionary.adapt(points)
        features = np.hstack(np.vsplit(dictionary.evaluator()(points).numpy(), dictionary.n))
    features = features[:, np.isfinite(features).all(0) & features.any(0)]
    features = features / np.linalg.norm(features, axis=0)
    straight = np.linalg.qr(np.vander(line, 2))[0]
    bent, sizes, _ = np.linalg.svd(features - straight @ (straight.T @ features), full_matrices=False)
    if not (bent := bent[:, sizes > DISTINCT]).size:
        return line[:, None]
    curvature = np.diff(bent, 2, 0) / (line[1] - line[0]) ** 2
    roughness, directions = eigh(curvature.T @ curvature)
    return np.column_stack([line, count**0.5 * bent @ directions / np.sqrt(1 + STIFFNESS * roughness)])[:, :MOST_SHAPES]
