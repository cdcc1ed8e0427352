"""Numbers and users' words as C may hold them."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from koetc_learn.errors import ArgumentError

WIDTH = 110
LONGEST_IDENTIFIER = 40
# The folder goes on the include path, where a header of one of these names would hide the system's.
_HEADERS = (
    "assert complex ctype errno features fenv float inttypes limits locale math memory signal stdarg stdbool "
    "stddef stdint stdio stdlib string strings time wchar alloca endian arduino"
)


class Precision(NamedTuple):
    dtype: Any
    c_type: str
    suffix: str  # of literals, and of libm's functions

    def literal(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = self.dtype(value)
        if not np.isfinite(rounded):
            cast = "" if self.suffix else "(double)"
            return "-" * bool(rounded < 0) + cast + ("NAN" if np.isnan(rounded) else "INFINITY")
        return str(rounded) + self.suffix

    def initialiser(self, values: Any) -> str:
        """Of a vector, or of a matrix with a line for each row."""
        return braces(np.vectorize(self.literal, otypes=[object])(values))


PRECISIONS = {"float32": Precision(np.float32, "float", "f"), "float64": Precision(np.float64, "double", "")}


def braces(items: Any) -> str:
    is_matrix = np.ndim(items) == 2
    lines = [f"{{{', '.join(row)}}}," for row in items] if is_matrix else [", ".join(map(str, items))]
    if not is_matrix and len(lines[0]) < WIDTH // 2:
        return f"{{{lines[0]}}}"
    indents = {"initial_indent": " " * 4, "subsequent_indent": " " * (4 + is_matrix)}
    wrapper = textwrap.TextWrapper(WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return "\n".join(["{", *map(wrapper.fill, lines), "}"])


def comment(text: Any) -> str:
    """Nothing in it can end the comment, begin another, join lines or turn the text around."""
    text = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in str(text))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct ends for identifiers, in capitals."""
    taken: list[str] = []
    for name in names:
        plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
        words = re.findall(r"[A-Z0-9]+", re.sub(r"[α-ωΑ-Ρ]", _spelled, plain).upper())
        taken.append(unused("_".join(words)[:LONGEST_IDENTIFIER].rstrip("_") or "COLUMN", taken))
    return taken


def _spelled(letter: re.Match[str]) -> str:
    return unicodedata.name(letter[0]).split()[-1]


def unused(name: str, taken: Any) -> str:
    candidates = (f"{name}_{count}" if count > 1 else name for count in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def checked_prefix(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(rf"[A-Za-z]\w{{0,{LONGEST_IDENTIFIER}}}", name, re.ASCII):
        raise ArgumentError(
            f"name begins the names of C's files and functions, so it must be a letter and then up to "
            f"{LONGEST_IDENTIFIER} letters, digits or underscores, such as 'left_arm'; got {name!r}."
        )
    if name.lower() in _HEADERS.split():
        raise ArgumentError(f"name={name!r} would hide the system's {name}.h. Choose another, such as '{name}_loop'.")
    return name
