"""Event-triggered controllers from logged data, with Koopman lifts trained through an LMI layer.

The names in `__all__` are the public interface; docs/api.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from koetc_learn.errors import KoetcError, KoetcWarning

if TYPE_CHECKING:
    from koetc_learn.control.controller import Controller, load
    from koetc_learn.control.holds.base import Hold
    from koetc_learn.control.link import Link
    from koetc_learn.control.triggers.base import Trigger
    from koetc_learn.data.trajectories import Trajectories
    from koetc_learn.designing.design import design, smallest_alpha
    from koetc_learn.designing.fit import fit
    from koetc_learn.dictionaries.autoencoder import Autoencoder
    from koetc_learn.dictionaries.base import Dictionary
    from koetc_learn.dictionaries.fourier import Fourier
    from koetc_learn.dictionaries.monomials import Monomials
    from koetc_learn.dictionaries.polynomial import Polynomial
    from koetc_learn.dictionaries.rbf import RBF
    from koetc_learn.evaluation.claims import claims
    from koetc_learn.evaluation.region import region
    from koetc_learn.evaluation.run import Run
    from koetc_learn.evaluation.simulator import simulate
    from koetc_learn.logs.reader import read_log
    from koetc_learn.models.model import Model
    from koetc_learn.plants.benchmarks import make_plant
    from koetc_learn.plants.collection import collect
    from koetc_learn.plants.gym import GymPlant
    from koetc_learn.plants.plant import Plant
    from koetc_learn.plants.python_control import from_control
    from koetc_learn.synthesis.layers import GainLayer, ThresholdLayer
    from koetc_learn.training.objective import Objective
    from koetc_learn.training.schedule import Tuning
    from koetc_learn.training.train import train, training_module

__version__ = "0.1.0"

__all__ = [
    "RBF", "Autoencoder", "Controller", "Dictionary", "Fourier", "GainLayer", "GymPlant", "Hold", "KoetcError",
    "KoetcWarning", "Link", "Model", "Monomials", "Objective", "Plant", "Polynomial", "Run", "ThresholdLayer",
    "Trajectories", "Trigger", "Tuning", "claims", "collect", "design", "fit", "from_control", "load", "make_plant",
    "read_log", "region", "simulate", "smallest_alpha", "train", "training_module",
]  # fmt: skip

# Imported on first use: torch and Lightning take seconds, and `koetc --help` needs neither.
_MODULES = {
    "control.controller": ["Controller", "load"],
    "designing.design": ["design", "smallest_alpha"],
    "designing.fit": ["fit"],
    "models.model": ["Model"],
    "dictionaries.fourier": ["Fourier"],
    "logs.reader": ["read_log"],
    "control.link": ["Link"],
    "control.holds.base": ["Hold"],
    "control.triggers.base": ["Trigger"],
    "data.trajectories": ["Trajectories"],
    "dictionaries.autoencoder": ["Autoencoder"],
    "dictionaries.base": ["Dictionary"],
    "dictionaries.monomials": ["Monomials"],
    "dictionaries.polynomial": ["Polynomial"],
    "dictionaries.rbf": ["RBF"],
    "evaluation.claims": ["claims"],
    "evaluation.region": ["region"],
    "evaluation.run": ["Run"],
    "evaluation.simulator": ["simulate"],
    "plants.benchmarks": ["make_plant"],
    "plants.collection": ["collect"],
    "plants.gym": ["GymPlant"],
    "plants.plant": ["Plant"],
    "plants.python_control": ["from_control"],
    "synthesis.layers": ["GainLayer", "ThresholdLayer"],
    "training.objective": ["Objective"],
    "training.schedule": ["Tuning"],
    "training.train": ["train", "training_module"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
