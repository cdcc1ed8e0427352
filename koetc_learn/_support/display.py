"""Tables for a notebook. Whatever is in a cell stays text."""

from collections.abc import Iterable
from html import escape
from typing import Any


def html_table(title: str, rows: Iterable[tuple[str, Any]]) -> str:
    style = 'style="text-align:left;vertical-align:top;padding:2px 8px"'
    cells = "".join(
        f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(str(value))}</td></tr>" for name, value in rows
    )
    return f"<table><caption {style}><b>{escape(title)}</b></caption>{cells}</table>"
