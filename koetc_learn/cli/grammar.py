"""Between what people type and the grammar of Hydra's overrides. Paths and column names are taken as typed."""

import json
import os
import re
import shlex
import sys
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from koetc_learn.io.files import as_path

_PATHS = ("out", "controller", "model", "data.path")
_NAMES = ("data.states", "data.inputs", "data.time", "data.episode", "data.sheet", "track", "name")


def as_typed(override: str, sweep: bool) -> str:
    """The override, with a path or a name in quotes. In a `sweep`, commas part the values."""
    key, _, value = override.partition("=")
    if key.lstrip("+") not in _PATHS + _NAMES or value in ("", "null") or value[0] in "\"'" or "${" in value:
        return override
    is_path = key.lstrip("+") in _PATHS
    if is_path and as_path(value).exists():
        return f"{key}={quoted(value)}"
    if (not is_path or (sweep and re.match(r"(choice|range|glob)\(", value))) and _parses(override, sweep):
        return override

    def read(text: str) -> str:
        if key != "out" and text.startswith("[") and text.endswith("]"):
            return f"[{','.join(map(word, _items(text[1:-1])))}]"
        return word(text)

    def word(text: str) -> str:
        return text if re.fullmatch(r"\".*\"|'.*'" + r"|-?\d+" * (not is_path), text) else quoted(text)

    return f"{key}={','.join(map(read, _items(value) if sweep else [value]))}"


def _parses(override: str, sweep: bool) -> bool:
    try:
        return not OverridesParser.create().parse_override(override).is_sweep_override() or sweep
    except HydraException:
        return False


def _items(text: str) -> list[str]:
    """Cut at the commas that are neither in brackets nor in quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""(?:^|(?<=[,\[])) *(?:"[^"]*"|'[^']*')|.""", text):
        depth += (token in "([") - (token in ")]")
        if token == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def quoted(value: Any, mark: str = '"') -> str:
    """A value in the grammar of Hydra's overrides."""
    if isinstance(value, (list, tuple)):
        return f"[{','.join(quoted(item, mark) for item in value)}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{quoted(item, mark)}" for key, item in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"(?!(null|true|false|nan|inf)$)[A-Z_/][\w./-]*", value, re.ASCII | re.IGNORECASE):
        return value
    escaped = re.sub(rf"(\\*)({mark}|$)", lambda found: 2 * found[1] + (found[2] and f"\\{mark}"), value)
    return mark + escaped.replace("${", "\\${") + mark


def command_line(name: str, overrides: dict[str, Any]) -> str:
    """For the user's shell. On Windows, both cmd and PowerShell take double quotes with single ones inside."""
    if not _windows_shell():
        return shlex.join(["koetc", name, *(f"{key}={quoted(value)}" for key, value in overrides.items())])
    words = (f"{key}={quoted(value, chr(39))}" for key, value in overrides.items())
    return " ".join(["koetc", name, *(word if re.fullmatch(r"[\w=./-]+", word) else f'"{word}"' for word in words)])


def _windows_shell() -> bool:
    return sys.platform == "win32" and "MSYSTEM" not in os.environ  # which Git Bash sets
