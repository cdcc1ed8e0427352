"""The files around the generated functions: header, link, self-test, examples and build files."""

import re
from typing import Any, NamedTuple

import jinja2

from koetc_learn._support.checks import Array
from koetc_learn._support.files import PathLike, as_path
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.export.c.overwriting import MARK, write_all
from koetc_learn.export.c.program import Program
from koetc_learn.export.c.source import Source
from koetc_learn.export.c.text import Precision, braces, comment, identifiers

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
_TO_EDIT = ("CMakeLists.txt", "library.properties", "example.c", "Loop.ino")
_OUTPUTS = {
    "sense": ("valid", "sent", "u", "numbers", "next_memory", "next_doubt"),
    "receive": ("valid", "fresh"),
    "actuate": ("u", "next_held"),
    "amend": ("valid", "next_memory"),
    "expect": ("started", "guess", "u"),
    "screen": ("wild", "next_last"),
}


class Rig(NamedTuple):
    coords: Coordinates
    tracked: tuple[int, ...]
    state_range: Array
    input_limits: Array | None
    step_rates: Array | None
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
        if key in programs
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
        "called": set(re.findall(r"(\w+)f\(", functions)),
        "constants": [text for key, text in source.constants.items() if re.search(rf"\b{key}\[", functions)],
        "sizes": {key: node.size for program in programs.values() for key, node in program.arguments.items()},
    }  # fmt: skip
    values["kept"] = values["sizes"]["memory"] + values["sizes"].get("doubt", 0)
    files = {
        as_path(path) / file.format(name=name): environment.get_template(f"{template}.jinja").render(values)
        for file, template in _FILES.items()
    }
    write_all(files, _TO_EDIT)
