"""What triggers and holds have in common."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from koetc_learn._support.rebuildable import Rebuildable
from koetc_learn.errors import ArgumentError


class Rule(Rebuildable):
    """Its methods get NumPy arrays or torch tensors with any leading axes, and must keep to what both share.

    Attributes:
        anchored: asks `design` for the anchored fit of docs/method.md, and nothing else. Set it if the rule runs the
            model. `train` anchors every fit.
        feature_ridge: how much `train` holds back the features' dynamics. Lower it if the rule runs the model.
        loss_weights: factors on the weights of `Objective`, by name.
    """

    name: ClassVar[str]  # of a built-in: the string that stands for it
    anchored: ClassVar[bool] = False
    feature_ridge: ClassVar[float] = 1.0
    loss_weights: ClassVar[Mapping[str, float]] = {}

    @classmethod
    def built_in(cls) -> bool:
        return super().built_in() and "name" in vars(cls)

    @classmethod
    def kind(cls) -> str:
        return cls.name if cls.built_in() else super().kind()

    @property
    def label(self) -> str:
        return self.name if self.built_in() else type(self).__name__

    @classmethod
    def of(cls, value: Any) -> Self:
        """An instance as it is, or the built-in that a string stands for."""
        names = [kind for kind, known in cls.known.items() if known.built_in()]
        if isinstance(value, str) and value in names:
            return cls.known[value]()
        if not isinstance(value, cls):
            raise ArgumentError(
                f"{cls.__name__.lower()} must be one of {', '.join(names)}, or an instance of a subclass of "
                f"{cls.__name__}; got {value!r}."
            )
        return value

    def converted(self, convert: Callable[[Any], Any]) -> Self:
        """A copy whose floats and arrays have passed through `convert`, to meet tensors on any device."""
        twin = copy.copy(self)
        vars(twin).update({key: convert(v) for key, v in vars(self).items() if isinstance(v, (float, np.ndarray))})
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self.config().items())})"
