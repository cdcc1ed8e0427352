"""Event-triggered controllers from logged data, with Koopman lifts trained through an LMI layer.

The names in `__all__` are the public interface; docs/reference/index.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from koetc_learn.errors import KoetcError, KoetcWarning

if TYPE_CHECKING:
    from koetc_learn.data.trajectories import Trajectories
    from koetc_learn.designing.design import design, smallest_alpha
    from koetc_learn.dictionaries.autoencoder import Autoencoder
    from koetc_learn.dictionaries.base import Dictionary
    from koetc_learn.dictionaries.fourier import Fourier
    from koetc_learn.dictionaries.polynomial import Monomials, Polynomial
    from koetc_learn.dictionaries.rbf import RBF
    from koetc_learn.identify.fit import fit
    from koetc_learn.identify.surrogate import surrogate
    from koetc_learn.io.logs.reader import read_log
    from koetc_learn.io.saved import load
    from koetc_learn.lmi.layers import GainLayer, ThresholdLayer
    from koetc_learn.loop.closed_loop import ClosedLoop
    from koetc_learn.loop.controller import Controller
    from koetc_learn.loop.holds import Hold, PredictiveHold, ZeroOrderHold
    from koetc_learn.loop.link import Link
    from koetc_learn.loop.rollout import Rollout, rollout
    from koetc_learn.loop.triggers import DynamicTrigger, LyapunovTrigger, PeriodicTrigger, StaticTrigger, Trigger
    from koetc_learn.models.edmd import edmd
    from koetc_learn.models.model import Model
    from koetc_learn.plants.adapters import GymPlant, from_control
    from koetc_learn.plants.benchmarks import make_plant
    from koetc_learn.plants.collection import collect
    from koetc_learn.plants.plant import Plant
    from koetc_learn.training.settings import Objective, Tuning
    from koetc_learn.training.train import train, training_module
    from koetc_learn.verify.claims import claims
    from koetc_learn.verify.proof import prove
    from koetc_learn.verify.region import region
    from koetc_learn.verify.run import Run
    from koetc_learn.verify.simulator import simulate

__version__ = "0.1.0"

__all__ = [
    "RBF", "Autoencoder", "ClosedLoop", "Controller", "Dictionary", "DynamicTrigger", "Fourier", "GainLayer",
    "GymPlant", "Hold", "KoetcError", "KoetcWarning", "Link", "LyapunovTrigger", "Model", "Monomials", "Objective",
    "PeriodicTrigger", "Plant", "Polynomial", "PredictiveHold", "Rollout", "Run", "StaticTrigger", "ThresholdLayer",
    "Trajectories", "Trigger", "Tuning", "ZeroOrderHold", "claims", "collect", "design", "edmd", "fit",
    "from_control", "load", "make_plant", "prove", "read_log", "region", "rollout", "simulate", "smallest_alpha",
    "surrogate", "train", "training_module",
]  # fmt: skip

# Imported on first use: torch and Lightning take seconds, and `koetc --help` needs neither.
_MODULES = {
    "data.trajectories": ["Trajectories"],
    "designing.design": ["design", "smallest_alpha"],
    "dictionaries.autoencoder": ["Autoencoder"],
    "dictionaries.base": ["Dictionary"],
    "dictionaries.fourier": ["Fourier"],
    "dictionaries.polynomial": ["Monomials", "Polynomial"],
    "dictionaries.rbf": ["RBF"],
    "identify.fit": ["fit"],
    "identify.surrogate": ["surrogate"],
    "io.logs.reader": ["read_log"],
    "io.saved": ["load"],
    "lmi.layers": ["GainLayer", "ThresholdLayer"],
    "loop.closed_loop": ["ClosedLoop"],
    "loop.controller": ["Controller"],
    "loop.holds": ["Hold", "ZeroOrderHold", "PredictiveHold"],
    "loop.link": ["Link"],
    "loop.rollout": ["Rollout", "rollout"],
    "loop.triggers": ["Trigger", "StaticTrigger", "DynamicTrigger", "LyapunovTrigger", "PeriodicTrigger"],
    "models.edmd": ["edmd"],
    "models.model": ["Model"],
    "plants.benchmarks": ["make_plant"],
    "plants.collection": ["collect"],
    "plants.adapters": ["GymPlant", "from_control"],
    "plants.plant": ["Plant"],
    "training.settings": ["Objective", "Tuning"],
    "training.train": ["train", "training_module"],
    "verify.claims": ["claims"],
    "verify.proof": ["prove"],
    "verify.region": ["region"],
    "verify.run": ["Run"],
    "verify.simulator": ["simulate"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
