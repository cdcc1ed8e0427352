"""A sensor and an actuator as two processes, with UDP on the loopback address between them.

python experiments/udp_link.py

This process is the rig, an air heater. Pipes stand for the wires to its thermometer and its heater, and keep time.
"""

import socket
import tempfile
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

import koetc_learn as kl

HOST = "127.0.0.1"
WAIT = 0.002  # seconds in each period, for a packet
HEADERS = 28  # bytes of IPv4 and UDP in each packet
FORMAT = {"compact": True, "sequence": True}


def sensor(file: Path, wire: Connection, port: int) -> None:
    side, packets, size = kl.load(file).sensor_side(**FORMAT), 0, 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        for y, setpoint in iter(wire.recv, None):
            if (message := side.step(y, setpoint)) is not None:
                packets, size = packets + 1, size + link.sendto(message, (HOST, port))
            wire.send("measured")
    wire.send((packets, size))


def actuator(file: Path, wire: Connection) -> None:
    side, packets, size = kl.load(file).controller_side(**FORMAT), 0, 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        link.bind((HOST, 0))
        link.settimeout(WAIT)
        wire.send(link.getsockname()[1])
        for _ in iter(wire.recv, None):
            try:
                message = link.recv(2048)
                packets, size = packets + 1, size + len(message)
            except TimeoutError:
                message = None
            wire.send(side.step(message))
    wire.send((packets, size))


def started(end: Any, file: Path, *arguments: Any) -> Connection:
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=end, args=(file, theirs, *arguments), daemon=True).start()
    return ours


def run(file: Path, rig: Any, setpoints: Any) -> tuple[Any, Any, list[tuple[int, int]]]:
    """The measurements, the inputs, and the packets and bytes that each end counted."""
    heater = started(actuator, file)
    thermometer = started(sensor, file, heater.recv())
    x, rng, outputs, inputs = np.zeros(rig.n), np.random.default_rng(0), [], []
    for setpoint in setpoints:
        outputs.append(rig.measure(x) + rng.normal(scale=rig.noise))
        thermometer.send((outputs[-1], setpoint))
        thermometer.recv()
        heater.send("act")
        inputs.append(heater.recv())
        x = rig(x, inputs[-1])
    for wire in (thermometer, heater):
        wire.send(None)
    return np.array(outputs), np.array(inputs), [thermometer.recv(), heater.recv()]


def designed(rig: Any) -> kl.Controller:
    data = kl.collect(rig, episodes=1, steps=3000)
    return kl.design(data, kl.Polynomial(1, 1), settling_time=30, observer="auto", track=[0], heartbeat=50)


if __name__ == "__main__":
    rig, setpoints = kl.make_plant("air_heater"), np.repeat([0.0, 3.0, -2.0, 1.0], 300)
    with tempfile.TemporaryDirectory() as folder:
        designed(rig).save(file := Path(folder, "controller.safetensors"))
        outputs, _, counts = run(file, rig, setpoints)
    for end, (packets, size) in zip(("Sent", "Received"), counts, strict=True):
        print(
            f"{end}: {packets} packets in {len(setpoints)} steps, {size} bytes, {size + HEADERS * packets} with headers"
        )
    print(
        "Mean error at the end of each set-point, in K:",
        (outputs.T - setpoints).reshape(4, -1)[:, -50:].mean(1).round(2),
    )
