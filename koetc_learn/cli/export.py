"""`koetc export`."""

from pathlib import Path

from koetc_learn._support import checks
from koetc_learn._support.aliases import Named
from koetc_learn.cli.settings import controller_of, picked
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.controller import Controller

_OF_C = {
    "precision": "float32",
    "name": "koetc",
    "sequence": False,
    "checksum": False,
    "timeout": None,
    "fallback": None,
}


def run(settings: Named, out: Path) -> str:
    options = _OF_C | picked(settings, _OF_C)
    if checks.choice("format", settings.get("format", "onnx"), ("onnx", "c")) == "c":
        return _as_c(controller_of(settings), out, options | picked(settings, ["skip_spikes"]))
    if options != _OF_C:
        raise ArgumentError(f"{', '.join(_OF_C)} are for the C export. Add format=c.")
    return _as_onnx(
        controller_of(settings),
        out if out.suffix == ".onnx" else out / "controller.onnx",
        picked(settings, ["on_a_plant", "skip_spikes"]),
    )


def _as_onnx(controller: Controller, path: Path, options: Named) -> str:
    controller.export_onnx(path, **options)
    coords = controller.coords
    setpoint = f", setpoint = {controller.track}" if controller.track else ""
    setpoint += ", present (bool), applied" * bool(options.get("on_a_plant"))
    return (
        f"Wrote {path}\n"
        f"  inputs:  x = {list(coords.state_names)}, memory (zeros at the start){setpoint}, all float64\n"
        f"  outputs: u = {list(coords.input_names)}, sent, next_memory (the next step's memory)"
    )


def _as_c(controller: Controller, out: Path, options: Named) -> str:
    margin, name, coords = controller.export_c(out, **options), options["name"], controller.coords
    setpoint = f", setpoint = {controller.track}" if controller.track else ""
    return (
        f"Wrote {name}.h and {name}.c to {out}, with a self-test, examples, and files for CMake and the Arduino IDE\n"
        f"  {name}_step: y = {list(coords.state_names)}{setpoint} to u = {list(coords.input_names)}, in "
        f"{options['precision']}\n"
        + f"  The trigger's threshold is lowered by {margin:.2g} of itself, to cover rounding\n" * bool(margin)
        + f"To try it there:\n  cc -I. {name}.c {name}_selftest.c extras/example.c -lm -o example && ./example"
    )
