"""Text for people: tables for a notebook, in which a cell stays text, and words that any console can show."""

import sys
import unicodedata
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

_SPELLED = {
    "φ": "phi",
    "λ": "lambda",
    "ẇ": "w'",
    "α": "alpha",
    "γ": "gamma",
    "η": "eta",
    "≤": "<=",
    "≥": ">=",
    "×": "x",
    "±": "+-",
    "−": "-",
    "→": "->",
}


def html_table(title: str, rows: Iterable[tuple[str, Any]]) -> str:
    style = 'style="text-align:left;vertical-align:top;padding:2px 8px"'
    cells = "".join(
        f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(str(value))}</td></tr>" for name, value in rows
    )
    return f"<table><caption {style}><b>{escape(title)}</b></caption>{cells}</table>"


def html_rows(rows: Any) -> str:
    """The first row is the header."""
    cells = (
        "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def places(rows: Any, where: Callable[[int], str]) -> str:
    """The first few, in words."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return ", ".join(where(int(row)) for row in rows[:5]) + more


def spelled_out(text: str) -> str:
    """In ASCII."""
    letters = unicodedata.normalize("NFKD", "".join(_SPELLED.get(letter, letter) for letter in text))
    return (
        "".join(letter for letter in letters if not unicodedata.combining(letter)).encode("ascii", "replace").decode()
    )


def printable(text: str) -> str:
    """With those letters spelled out that the console's code page lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(letter if letter.encode(encoding, "ignore") else spelled_out(letter) for letter in text)
