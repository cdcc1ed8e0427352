"""Every error and warning that the package raises."""


class KoetcError(Exception):
    """Base of every error raised by koetc_learn."""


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
    """The result exists, but there is a reason to doubt it."""
