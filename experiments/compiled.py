"""A controller's C export, compiled for this computer and called through ctypes."""

import ctypes
import re
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import koetc_learn as kl

WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wconversion", "-Wdouble-promotion", "-Wshadow"]
STATE_BYTES = 1 << 16  # more than any state here needs


class Compiled:
    def __init__(self, controller: kl.Controller, folder: Path, precision: str = "float32", **options: Any) -> None:
        self.margin, self.dtype = controller.export_c(folder, precision, **options), np.dtype(precision)
        self.inputs, binary = len(controller.operating_point[1]), folder / "koetc.so"
        sources = sorted(folder.glob("*.c"))
        subprocess.run(
            ["cc", "-std=c99", "-O2", *WARNINGS, "-shared", "-fPIC", *sources, "-lm", "-o", binary], check=True
        )
        self.library = ctypes.CDLL(str(binary))
        self.message_bytes = int(re.findall(r"MESSAGE_BYTES (\d+)", (folder / "koetc.h").read_text("utf-8"))[0])

    def pointer(self, values: Any) -> Any:
        return None if values is None else np.array(values, self.dtype).ctypes


class Loop:
    """`step` is that of Python's runtime, and `sense` that of its sensor side."""

    def __init__(self, code: Compiled) -> None:
        self.code, self.state, self.u = (
            code,
            ctypes.create_string_buffer(STATE_BYTES),
            np.zeros(code.inputs, code.dtype),
        )
        code.library.koetc_init(self.state)

    def step(self, y: Any, setpoint: Any = None, applied: Any = None, exogenous: Any = None) -> tuple[Any, int]:
        self._tell(applied, exogenous)
        sent = self.code.library.koetc_step(self.state, *map(self.code.pointer, (y, setpoint)), self.u.ctypes)
        return self.u.astype(float), sent

    def sense(self, y: Any, setpoint: Any = None, applied: Any = None, exogenous: Any = None) -> bytes | None:
        self._tell(applied, exogenous)
        message = ctypes.create_string_buffer(self.code.message_bytes)
        sent = self.code.library.koetc_sensor_step(self.state, *map(self.code.pointer, (y, setpoint)), message)
        return message.raw if sent == 1 else None

    def _tell(self, applied: Any, exogenous: Any) -> None:
        if exogenous is not None:
            self.code.library.koetc_exogenous(self.state, self.code.pointer(exogenous))
        if applied is not None:
            self.code.library.koetc_applied(self.state, self.code.pointer(applied))

    def acknowledge(self, arrived: bool) -> None:
        self.code.library.koetc_acknowledge(self.state, int(arrived))


class Actuator:
    def __init__(self, code: Compiled) -> None:
        self.code, self.state, self.status = code, ctypes.create_string_buffer(STATE_BYTES), 0
        code.library.koetc_actuator_init(self.state)

    def step(self, message: bytes | None, applied: Any = None) -> Any:
        if applied is not None and hasattr(self.code.library, "koetc_actuator_applied"):
            self.code.library.koetc_actuator_applied(self.state, self.code.pointer(applied))
        u, size = np.zeros(self.code.inputs, self.code.dtype), ctypes.c_size_t(len(message or b""))
        self.status = self.code.library.koetc_actuator_step(self.state, message, size, u.ctypes)
        return u.astype(float)
