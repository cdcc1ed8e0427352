"""Handing a command to Hydra: its settings as the user typed them, and where its files go."""

import hashlib
import importlib
import json
import logging
import os
import re
import shlex
import sys
import time
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koetc_learn._support.aliases import Given, Named
from koetc_learn._support.display import printable
from koetc_learn.errors import ArgumentError, KoetcError, KoetcWarning
from koetc_learn.io.files import as_path

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package when installed from a wheel, beside it in a clone.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
LONGEST_NAME = 200  # bytes, of a job's folder

_PATHS = ("out", "controller", "model", "data.path")
_NAMES = ("data.states", "data.inputs", "data.time", "data.episode", "data.sheet", "track", "name")


class _Refusal(BaseException):
    """Carries our error past Hydra, which would announce an `Exception` in its own words first."""


def launch(command: str, arguments: Sequence[str]) -> None:
    overrides = [argument for argument in arguments if re.match(r"~|[^-].*=", argument)]
    flags = [argument for argument in arguments if argument not in overrides]
    sweep = bool({"-m", "--multirun"} & set(flags)) or any(
        re.match(r"\+?(launcher|hydra.mode)=", one) for one in overrides
    )
    if command == "fit":  # Hydra would merge a list of a group's options into one
        overrides = [re.sub(r"^dictionary=(?=\[)", "dictionaries=", override) for override in overrides]
    overrides = [as_typed(override, sweep) for override in overrides]
    try:
        argv = [f"koetc {command}", *flags, *_housekeeping(command, overrides), *overrides]
        # Hydra reads sys.argv, and prints its own tracebacks unless asked to raise. Figures only go to files, and a
        # notebook's backend may not be installed here.
        with mock.patch.object(sys, "argv", argv), mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1", MPLBACKEND="Agg"):
            hydra.main(str(CONFIGS), command, version_base="1.3")(run_job)()
    except _Refusal as refusal:
        raise refusal.args[0] from refusal.args[0].__cause__
    except (HydraException, OmegaConfBaseException) as error:
        raise ArgumentError(_explained(error, command)) from error


def run_job(config: DictConfig) -> None:
    """One job, in this process or in a launcher's worker."""
    state = HydraConfig.get()
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    out = as_path(str(state.sweep.dir if settings["out"] in (None, "") else settings["out"]))
    if state.mode == RunMode.MULTIRUN:
        out /= _job_folder(state.job.override_dirname)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that _target_ and imports find the user's modules
    logging.getLogger().setLevel(logging.WARNING)  # Hydra lets every library's chatter through
    command = importlib.import_module(f"koetc_learn.cli.{state.job.name}")
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_briefly(message: Any, category: type[Warning], *details: Any) -> None:
            if issubclass(category, KoetcWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                show(message, category, *details)

        warnings.showwarning = show_briefly  # type: ignore[assignment]
        try:
            print(printable(command.run(settings | {"out": str(out)}, out)), flush=True)
        except (KoetcError, OmegaConfBaseException) as error:
            if state.mode == RunMode.MULTIRUN:
                raise  # the sweep goes on, and reports it at the end
            raise _Refusal(
                error if isinstance(error, KoetcError) else ArgumentError(_explained(error, state.job.name))
            ) from None


def _housekeeping(command: str, overrides: list[str]) -> list[str]:
    """Overrides that keep Hydra's own files out of the way, and name a sweep's folders by what varies."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    fixed = [one.key_or_group for one in parsed if not one.is_sweep_override()]
    given = [one.value() for one in parsed if one.key_or_group == "out" and not one.is_sweep_override()]
    out = (
        given[-1]
        if given and given[-1] not in (None, "")
        else f"outputs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{command}_{uuid.uuid4().hex[:6]}"
    )
    return [
        f"hydra.job.name={command}",
        "hydra.run.dir=.",
        "hydra.output_subdir=null",
        f"hydra.sweep.dir={quoted(str(as_path(str(out))))}",
        "hydra.sweep.subdir=.",
        f"hydra.job.config.override_dirname.exclude_keys={json.dumps([*fixed, 'shard'])}",
        "hydra/job_logging=none",
    ]


def _job_folder(varied: str) -> str:
    """Named after what varies. Where that loses letters, a hash keeps two jobs apart."""
    name = re.sub(r"[^\w=,.+-]+", "_", varied).encode()[:LONGEST_NAME].decode(errors="ignore")
    if name == re.sub(r"[\[\]]+", "_", varied):
        return name
    return f"{name}_{hashlib.sha256(varied.encode()).hexdigest()[:8]}"


def _explained(error: Exception, command: str) -> str:
    first = str(error).strip().splitlines()[0]
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Named look like key=value; quote names that hold spaces, brackets "
            "or accents, as in 'data.states=[\"Angle (rad)\"]'."
        )
    if isinstance(error, MissingConfigException):
        if launcher := re.search(r"hydra/launcher/(joblib|submitit)", first):
            return f"This launcher is not installed. In your clone of koetc_learn, run: pip install '.[{launcher[1]}]'"
        return f"There is no {error.missing_cfg_file!r}. Choose from: {', '.join(error.options or [])}."
    return f"{first.rstrip('.')}. `koetc {command} --help` lists the settings."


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


def quoted(value: Given, mark: str = '"') -> str:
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


def command_line(name: str, overrides: Named) -> str:
    """For the user's shell. On Windows, both cmd and PowerShell take double quotes with single ones inside."""
    if not _windows_shell():
        return shlex.join(["koetc", name, *(f"{key}={quoted(value)}" for key, value in overrides.items())])
    words = (f"{key}={quoted(value, chr(39))}" for key, value in overrides.items())
    return " ".join(["koetc", name, *(word if re.fullmatch(r"[\w=./-]+", word) else f'"{word}"' for word in words)])


def _windows_shell() -> bool:
    return sys.platform == "win32" and "MSYSTEM" not in os.environ  # which Git Bash sets
