"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterable

from koetc_learn.errors import KoetcWarning


def warn(messages: Iterable[str]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("koetc_learn."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, KoetcWarning, stacklevel=level)
