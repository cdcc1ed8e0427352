"""Every error and warning that the package raises, and how a warning reaches the user."""

import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager


class KoetcError(Exception):
    """The base of every error that this package raises. The message names the cause, and what to try next."""


class ArgumentError(KoetcError, ValueError):
    """An argument has a wrong value, type or shape."""


class DataError(KoetcError, ValueError):
    """The data cannot be read, or cannot support a controller."""


class InfeasibleError(KoetcError, ValueError):
    """No gain or threshold meets the decay rate on the lifted model."""


class SolverError(KoetcError, RuntimeError):
    """A solver failed, or its answer did not pass the check."""


class StorageError(KoetcError, OSError):
    """A file cannot be written, or a controller or checkpoint cannot be opened."""


class MissingExtraError(KoetcError, ImportError):
    """A feature needs an optional dependency."""


class KoetcWarning(UserWarning):
    """The category of every warning of this package. A warning means that there is a result, and a reason to distrust
    it.
    """


def warn(messages: Iterable[str]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("koetc_learn."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, KoetcWarning, stacklevel=level)


@contextmanager
def errors_only(*logger_names: str) -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in logger_names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def without_warnings() -> AbstractContextManager[object]:
    """For work whose warnings the user gets in another way."""
    return warnings.catch_warnings(action="ignore", category=KoetcWarning)
