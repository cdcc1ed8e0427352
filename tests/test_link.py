"""The two ends over a real socket, and the simulator's faulty link."""

import numpy as np
import pytest
import udp_link
from helpers import Radio

import koetc_learn as kl


def test_two_processes_over_udp_are_the_two_ends_over_that_link(tmp_path):
    rig, setpoints = kl.make_plant("air_heater"), np.repeat([0.0, 2.0], 60)
    controller, losses = udp_link.designed(rig), udp_link.LINK.drawn((120,), np.random.default_rng(1))
    controller.save(tmp_path / "c.safetensors")
    outputs, inputs, counts = udp_link.run(tmp_path / "c.safetensors", rig, setpoints, losses)
    radio = Radio(controller, *losses)
    expected, sent = zip(*map(radio.step, outputs, setpoints), strict=True)
    np.testing.assert_allclose(inputs, expected)
    arrived = (sent & losses[0]).sum()
    assert counts == [(sum(sent), 20 * sum(sent)), (arrived, 20 * arrived)]
    assert arrived < sum(sent)


@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_a_delay_is_a_queue_between_the_ends(pendulum, pendulum_data, hold, delay):
    controller = kl.design(pendulum_data, kl.Polynomial(2, 1), 0.97, hold=hold)
    run = kl.simulate(pendulum, controller, [0.3, 0], 30, delay=delay)
    sensor, actuator, queue = controller.sensor_side(), controller.controller_side(), [None] * delay
    for x, u, delivered in zip(run.states, run.inputs, run.delivered, strict=False):
        queue.append(sensor.step(x))
        assert delivered == (queue[0] is not None)
        np.testing.assert_allclose(actuator.step(queue.pop(0)), u, atol=1e-12)


def test_a_sensor_that_is_reset_is_still_heard(controller):
    sensor, actuator = controller.sensor_side(sequence=True), controller.controller_side(sequence=True)
    for x in ([1.0, 0], [-1.0, 0]):
        sensor.reset()
        assert actuator.step(sensor.step(x)) == controller.runtime().step(x)[0]
    with pytest.raises(kl.KoetcError, match="compact and sequence"):
        actuator.step(controller.sensor_side().step([1.0, 0]))


def test_an_actuator_that_is_reset_hears_a_sensor_that_starts_anew(controller):
    sensor, actuator = controller.sensor_side(sequence=True), controller.controller_side(sequence=True)
    for x in (1.0, -1.0, 1.0):
        actuator.step(sensor.step([x, 0]))
    actuator.reset()
    first = controller.sensor_side(sequence=True).step([-0.5, 0])
    assert actuator.step(first) == controller.runtime().step([-0.5, 0])[0]
    assert actuator.ignored == 0


def test_sequence_numbers_wrap(controller):
    sensor, actuator = controller.sensor_side(True, True), controller.controller_side(True, True)
    sensor._sequence = 65_533
    messages = [sensor.step([x, 0]) for x in (1.0, -1.0, 1.0, -1.0)]
    assert [int.from_bytes(message[:2], "little") for message in messages] == [65_534, 65_535, 0, 1]
    for message in messages:
        assert actuator.step(message).tobytes() == message[2:]
