"""The figures of docs/method/speed.md: size and instructions on an emulated Cortex-M4F, and rounding.

python experiments/microcontroller.py [FOLDER_OF_LOGS]    # with the logs, the QUBE too
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from compiled import WARNINGS, Compiled, Loop
from real_logs import settings
from rig_models import MODELS, score

import koetc_learn as kl
from koetc_learn.identify.map_choice import MapSearch

BOARD = Path(__file__).parent / "cortex_m4"
GCC = ["arm-none-eabi-gcc", "-std=c99", "-O2", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
BARE = ["-nostartfiles", "--specs=nano.specs", "-T", BOARD / "memory.ld", "-Wl,--gc-sections"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-semihosting", "-icount", "shift=6", "-kernel"]
ENTRY_POINTS = ("init", "step", "sensor_step", "actuator_init", "actuator_step")


def on_cortex_m4(folder: Path) -> dict[str, int]:
    """For an exported folder. Flash holds the loop and both halves, with what they take from libm and libgcc."""

    def output(*command: Any) -> str:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
        assert not done.returncode, done.stderr
        return done.stdout + done.stderr

    output(*GCC, *WARNINGS, "-c", "koetc.c", "koetc_selftest.c")
    output(*GCC, *BARE, "-I.", BOARD / "main.c", "koetc.o", "-lm", "-o", "board.elf")
    found = {name: int(value) for name, value in map(str.split, output(*QEMU, "board.elf").splitlines())}
    kept = (f"-Wl,--undefined=koetc_{name}" for name in ENTRY_POINTS)
    output(*GCC, *BARE, *kept, "-Wl,--entry=koetc_step", "koetc.o", "-lm", "-o", "alone.elf")
    text, data, bss = map(int, output("arm-none-eabi-size", "alone.elf").splitlines()[1].split()[:3])
    return found | {"flash": text + data, "ram": found["stack"] + found["state"] + data + bss}


def ends_apart(controller: kl.Controller, code: Compiled, plant: kl.Plant, runs: int = 50) -> float:
    """The sensor in C and the actuator in Python: how far the input is from the sensor's belief, against its size."""
    worst = 0.0
    for x in plant.starts(runs):
        sensor, twin, actuator, rows = Loop(code), Loop(code), controller.controller_side(compact=True), []
        for _ in range(4 * plant.steps):
            u = actuator.step(sensor.sense(x))
            rows.append([abs(u - twin.step(x)[0]).max(), abs(u).max()])
            x = plant(x, u)
        worst = max(worst, np.divide(*np.max(rows, 0)))
    return worst


def with_the_richest_maps(data: kl.Trajectories, options: dict[str, Any]) -> kl.Controller:
    """Whether or not the log backs them. Only its size matters, so it is not tuned."""
    candidates = MapSearch.candidates

    def favouring_the_last(*arguments: Any) -> list[Any]:
        *simpler, richest = candidates(*arguments)
        return [*simpler, richest._replace(error=richest.error - 10)]

    with mock.patch.object(MapSearch, "candidates", favouring_the_last):
        return kl.train(data, kl.Autoencoder(2), steps=0, refine=0, progress=False, **options)


def main(logs: Path | None, scratch: Path) -> None:
    plant, qube = kl.make_plant("pendulum"), MODELS["qube-servo"]
    for hold in ("zoh", "predictive"):
        made = kl.train(kl.collect(plant), kl.Autoencoder(2), plant.alpha, Q=1, R=0.1, hold=hold, progress=False)
        code = Compiled(made, folder := scratch / f"pendulum_{hold}")
        print(
            f"pendulum, {hold}: {on_cortex_m4(folder)}, margin {code.margin}, apart {ends_apart(made, code, plant):.1e}"
        )
        if logs is None:
            continue
        data = kl.read_log(logs / "qube-servo", **qube.log)
        made = kl.train(data, kl.Autoencoder(2), progress=False, **settings(qube, hold))
        code = Compiled(made, folder := scratch / f"qube_{hold}")
        print(f"qube, {hold}: {on_cortex_m4(folder)}, margin {code.margin}. Sent, error, offset and effort:")
        print("  Python", score(qube, lambda _, made=made: made.runtime()).round(4))
        print("  C     ", score(qube, lambda _, code=code: Loop(code)).round(4), flush=True)
    if logs is not None:
        made = with_the_richest_maps(data, settings(qube, "predictive"))
        made.export_c(folder := scratch / "maps")
        print(f"qube, with {made.info['observer']['maps']}: {on_cortex_m4(folder)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KoetcWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]) if sys.argv[1:] else None, Path(scratch))
