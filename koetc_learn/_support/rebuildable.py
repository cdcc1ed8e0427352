"""Objects that a file can name and rebuild without running any code of its own."""

import inspect
import json
from typing import Any, ClassVar, Self

from koetc_learn._support.aliases import Given, Named
from koetc_learn.errors import StorageError


class Rebuildable:
    """Remembers its constructor's arguments. Each family keeps a table of its subclasses, by `kind`."""

    # A saved file names a class in this table. It can never cause an import.
    known: ClassVar[dict[str, Any]]
    _arguments: tuple[tuple[Any, ...], Named]

    def __init_subclass__(cls, **kwargs: Given) -> None:
        super().__init_subclass__(**kwargs)
        if "known" not in vars(cls) and hasattr(cls, "known"):
            cls.known[cls.kind()] = cls

    def __new__(cls, *args: Any, **kwargs: Given) -> Self:
        made = super().__new__(cls)
        made.__dict__["_arguments"] = (args, kwargs)
        return made

    @classmethod
    def built_in(cls) -> bool:
        return cls.__module__.startswith("koetc_learn.")

    @classmethod
    def kind(cls) -> str:
        """The name under which files store this class."""
        return cls.__name__ if cls.built_in() else f"custom:{cls.__name__}"

    def config(self) -> Named:
        """The constructor's arguments as JSON values; `load` rebuilds the object from them."""
        args, kwargs = self._arguments
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return dict(zip(names, args, strict=False)) | kwargs


def described(part: Rebuildable) -> Named:
    try:
        config = json.loads(json.dumps(part.config(), allow_nan=False, default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise StorageError(
            f"The arguments of {type(part).__name__} are not JSON values, so it cannot be saved. Override "
            "config() to return plain arguments that rebuild it."
        ) from None
    return {"kind": part.kind(), "config": config}


def rebuilt(family: type[Rebuildable], description: Named) -> Any:
    if description["kind"] not in family.known:
        raise StorageError(
            f"The controller uses the {family.__name__.lower()} {description['kind']!r}. Import the module that "
            "defines this class before loading (on the command line: imports=[your_module])."
        )
    return family.known[description["kind"]](**description["config"])
