"""`koetc export`."""

from pathlib import Path

from koetc_learn.cli.settings import Settings, controller_of


def run(settings: Settings, out: Path) -> str:
    controller, path = controller_of(settings), out if out.suffix == ".onnx" else out / "controller.onnx"
    controller.export_onnx(path)
    coords = controller.coords
    setpoint = f", setpoint = {controller.track}" if controller.track else ""
    return (
        f"Wrote {path}\n"
        f"  inputs:  x = {list(coords.state_names)}, memory (zeros at the start){setpoint}, all float64\n"
        f"  outputs: u = {list(coords.input_names)}, sent, next_memory (the next step's memory)"
    )
