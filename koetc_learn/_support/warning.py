"""What reaches the user: our warnings, at their own line, and not the chatter of other libraries."""

import inspect
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from koetc_learn.errors import KoetcWarning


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
