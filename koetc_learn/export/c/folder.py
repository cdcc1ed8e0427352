"""The files around the generated functions: header, link, self-test, examples and build files."""

import re
from typing import Any, NamedTuple

import jinja2

from koetc_learn._support.checks import Array
from koetc_learn._support.files import PathLike, as_path, write_text
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.errors import StorageError
from koetc_learn.export.c.program import Program
from koetc_learn.export.c.source import Source
from koetc_learn.export.c.text import Precision, braces, comment, identifiers

MARK = "Written by koetc_learn"
# The Arduino IDE compiles every source at the top of a library, so those with a main() stand below it.
_FILES = {
    "{name}.h": "header.h",
    "{name}.c": "loop.c",
    "{name}_selftest.c": "selftest.c",
    "CMakeLists.txt": "CMakeLists.txt",
    "library.properties": "library.properties",
    "extras/example.c": "example.c",
    "examples/Loop/Loop.ino": "Loop.ino",
}
_OUTPUTS = {
    "sense": ("valid", "sent", "u", "numbers", "next_memory", "next_doubt"),
    "receive": ("valid", "fresh"),
    "actuate": ("u", "next_held"),
}


class Rig(NamedTuple):
    coords: Coordinates
    tracked: tuple[int, ...]
    state_range: Array
    input_limits: Array | None
    settings: list[tuple[str, str]]


class Link(NamedTuple):
    frame: Any  # this and the watchdog are those of `control`
    ended_sessions: int
    acknowledged: bool
    watchdog: Any
    first_held: Array
    content: str  # of a message, in words


class SelfTest(NamedTuple):
    """A row for each step."""

    begins: Any
    y: Array
    setpoint: Array
    sent: Any
    u: Array
    tolerance: Array  # for each input


def write(
    path: PathLike,
    name: str,
    precision: Precision,
    programs: dict[str, Program],
    rig: Rig,
    link: Link,
    margin: float,
    self_test: SelfTest,
) -> None:
    source = Source(precision)
    functions = "\n\n".join(
        source.function(key, programs[key], [name for name in outputs if name in programs[key].results])
        for key, outputs in _OUTPUTS.items()
    )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True,
    )  # fmt: skip
    environment.filters |= {"comment": comment, "identifiers": identifiers, "braces": braces}
    environment.filters |= {"number": precision.literal, "numbers": precision.initialiser}
    values: dict[str, Any] = {
        "p": name, "P": name.upper(), "mark": MARK, "precision": precision, "f": precision.suffix,
        "rig": rig, "coords": rig.coords, "link": link, "frame": link.frame,
        "margin": margin, "test": self_test, "functions": functions,
        "constants": [text for key, text in source.constants.items() if re.search(rf"\b{key}\[", functions)],
        "sizes": {key: node.size for program in programs.values() for key, node in program.arguments.items()},
    }  # fmt: skip
    values["kept"] = values["sizes"]["memory"] + values["sizes"].get("doubt", 0)
    files = {
        as_path(path) / file.format(name=name): environment.get_template(f"{template}.jinja").render(values)
        for file, template in _FILES.items()
    }
    for file in files:
        if file.is_file() and MARK.encode() not in file.read_bytes():
            raise StorageError(f"{file} is not from an earlier export, and would be lost. Choose an empty folder.")
    for file, text in files.items():
        write_text(file, text)
