"""A sensor and an actuator as two processes, with UDP on the loopback address between them.

python experiments/udp_link.py

This process is the rig, an air heater. Pipes stand for the wires to its thermometer and its heater, and keep time.
The loopback loses nothing, so the actuator's process plays the radio: it drops packets and replies, and holds the
others back for the link's delay.
"""

import socket
import tempfile
from collections import deque
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

import koetc_learn as kl

HOST = "127.0.0.1"
WAIT = 0.002  # seconds in each period, for a packet
HEADERS = 28  # bytes of IPv4 and UDP in each packet
FORMAT = {"compact": True, "sequence": True, "checksum": True}
STAMP = 8  # bytes at the head of a message, which its acknowledgement repeats
LINK = kl.Link(loss=0.3, burst=3, delay=2, acknowledged=True, lost_acknowledgements=0.1)


def received(radio: socket.socket) -> tuple[bytes | None, Any]:
    try:
        return radio.recvfrom(2048)
    except TimeoutError:
        return None, None


def sensor(file: Path, wire: Connection, port: int) -> None:
    side, attempts, size = kl.load(file).sensor_side(**FORMAT), 0, 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        radio.bind((HOST, 0))
        radio.settimeout(WAIT)
        for y, setpoint in iter(wire.recv, None):
            if (message := side.step(y, setpoint)) is not None:
                attempts, size = attempts + 1, size + radio.sendto(message, (HOST, port))
            wire.send("measured")
            wire.recv()  # the end of the period
            if message is not None:
                replies = iter(lambda: received(radio)[0], None)  # which may include late ones
                side.acknowledge(message[:STAMP] in replies)
    wire.send((attempts, size))


def actuator(file: Path, wire: Connection, arrives: Any, confirmed: Any) -> None:
    controller, packets, size = kl.load(file), 0, 0
    side = controller.controller_side(**FORMAT, timeout=3 * controller.heartbeat, fallback=[-45])
    under_way: deque[bytes | None] = deque([None] * controller.link.delay)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        radio.bind((HOST, 0))
        radio.settimeout(WAIT)
        wire.send(radio.getsockname()[1])
        for step in iter(wire.recv, None):
            message, sender = received(radio)
            under_way.append(message := message if arrives[step] else None)
            if message is not None:
                packets, size = packets + 1, size + len(message)
                if confirmed[step]:
                    radio.sendto(message[:STAMP], sender)
            wire.send(side.step(under_way.popleft()))
    wire.send((packets, size))


def started(end: Any, file: Path, *arguments: Any) -> Connection:
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=end, args=(file, theirs, *arguments), daemon=True).start()
    return ours


def run(file: Path, rig: Any, setpoints: Any, losses: Any) -> tuple[Any, Any, list[tuple[int, int]]]:
    """The measurements, the inputs, and the packets and bytes that each end counted."""
    heater = started(actuator, file, *losses)
    thermometer = started(sensor, file, heater.recv())
    x, rng, outputs, inputs = np.zeros(rig.n), np.random.default_rng(0), [], []
    for step, setpoint in enumerate(setpoints):
        outputs.append(rig.measure(x) + rng.normal(scale=rig.noise))
        thermometer.send((outputs[-1], setpoint))
        thermometer.recv()
        heater.send(step)
        inputs.append(heater.recv())
        thermometer.send("done")
        x = rig(x, inputs[-1])
    for wire in (thermometer, heater):
        wire.send(None)
    return np.array(outputs), np.array(inputs), [thermometer.recv(), heater.recv()]


def designed(rig: Any) -> kl.Controller:
    data, task = kl.collect(rig, episodes=1, steps=3000), {"observer": "auto", "track": [0], "input_limits": (-45, 55)}
    return kl.design(data, kl.Polynomial(1, 1), settling_time=30, heartbeat=50, link=LINK, **task)


if __name__ == "__main__":
    rig, setpoints = kl.make_plant("air_heater"), np.repeat([0.0, 3.0, -2.0, 1.0], 300)
    with tempfile.TemporaryDirectory() as folder:
        designed(rig).save(file := Path(folder, "controller.safetensors"))
        outputs, _, counts = run(file, rig, setpoints, LINK.drawn(setpoints.shape, np.random.default_rng(0)))
    for end, (packets, size) in zip(("Sent", "Received"), counts, strict=True):
        print(
            f"{end}: {packets} packets in {len(setpoints)} steps, {size} bytes, {size + HEADERS * packets} with headers"
        )
    print(
        "Mean error at the end of each set-point, in K:",
        (outputs.T - setpoints).reshape(4, -1)[:, -50:].mean(1).round(2),
    )
