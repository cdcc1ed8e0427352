"""Checksums, restarts and timeouts, in Python and in C."""

import ctypes
import zlib

import numpy as np
import pytest
from compiled import Actuator, Compiled, Loop

import koetc_learn as kl

FRAME, TIMEOUT = {"sequence": True, "checksum": True}, {"timeout": 12, "fallback": [0.5]}


@pytest.fixture(scope="module")
def guarded(pendulum_data):
    return kl.design(pendulum_data, kl.Polynomial(2, 1), 0.95, heartbeat=5, input_limits=(-50, 50))


@pytest.fixture(scope="module")
def code(guarded, tmp_path_factory):
    return Compiled(guarded, tmp_path_factory.mktemp("c"), "float64", **FRAME, **TIMEOUT)


@pytest.fixture(params=["python", "c"])
def actuator(request, guarded, code):
    return Actuator(code) if request.param == "c" else guarded.controller_side(True, **FRAME, **TIMEOUT)


def test_every_flipped_bit_and_every_cut_counts_as_lost(guarded, actuator):
    sensor = guarded.sensor_side(True, **FRAME)
    first, second = sensor.step([1.0, 0]), sensor.step([-1.0, 0])
    assert second[-4:] == zlib.crc32(second[:-4]).to_bytes(4, "little")
    held, number = actuator.step(first), int.from_bytes(second)
    damaged = [(number ^ 1 << bit).to_bytes(len(second)) for bit in range(8 * len(second))] + [second[:-1], b""]
    assert {actuator.step(message)[0] for message in damaged} == {held[0], 0.5}
    assert getattr(actuator, "ignored", len(damaged)) == len(damaged)
    np.testing.assert_allclose(actuator.step(second), -held)


@pytest.mark.parametrize("language", ["python", "c"])
def test_a_restarted_sensor_is_obeyed_and_late_copies_are_not(guarded, code, actuator, language):
    def started(number):
        if language == "python":
            return guarded.sensor_side(True, **FRAME).step
        code.library.koetc_set_session((sensor := Loop(code)).state, ctypes.c_uint32(number))
        return sensor.sense

    old = []
    for start in range(3):
        sense = started(start)
        for x in (1.0, -2.0, 3.0):
            old.append(sense([x, 0]))
            np.testing.assert_allclose(u := actuator.step(old[-1]), guarded.runtime().step([x, 0])[0])
        assert all(actuator.step(message) == u for message in old)


@pytest.mark.parametrize("strays", [1, 3])
def test_a_late_message_of_an_unknown_session_does_not_shut_the_sensor_out(guarded, actuator, strays):
    sensor = guarded.sensor_side(True, **FRAME)
    actuator.step(sensor.step([1.0, 0]))
    for _ in range(strays):
        stray = actuator.step(guarded.sensor_side(True, **FRAME).step([5.0, 0]))
    obeyed = [actuator.step(sensor.step([(-1.0) ** k, 0])) != stray for k in range(1, 20)]
    assert np.ravel(obeyed).tolist() == [False] * 4 + [True] * 15


def test_late_messages_that_were_never_seen_do_not_displace_a_living_sensor(guarded, actuator):
    old, new = (guarded.sensor_side(True, **FRAME) for _ in range(2))
    first, *late = (old.step([5 * (-1.0) ** k, 0]) for k in range(13))
    actuator.step(first)
    for k in range(3):
        held = actuator.step(new.step([(-1.0) ** k, 0]))
        assert all(actuator.step(message) == held for message in late[4 * k : 4 * k + 4])


def test_python_and_c_take_the_same_of_any_jumble_of_sessions(guarded, code):
    rng, sensors = np.random.default_rng(0), [guarded.sensor_side(True, **FRAME) for _ in range(12)]
    messages = [sensor.step([(-1.0) ** k, 0]) for _ in range(5) for sensor in sensors for k in range(8)]
    python, c, taken = guarded.controller_side(True, **FRAME), Actuator(code), []
    for index in np.argsort(np.arange(len(messages)) + rng.exponential(6, len(messages))):
        python.step(messages[index]), c.step(messages[index])
        taken.append((python.accepted, c.status == 1))
    assert set(taken) == {(True, True), (False, False)}


def test_a_c_sensor_without_a_session_is_known_by_its_first_message(code, actuator):
    assert np.sign([actuator.step(Loop(code).sense([x, 0]))[0] for x in (1.0, -1.0, 2.0)]).tolist() == [-1, 1, -1]


def test_silence_brings_the_fallback_and_a_message_ends_it(guarded, actuator):
    sensor = guarded.sensor_side(True, **FRAME)
    held = actuator.step(sensor.step([1.0, 0]))[0]
    assert [actuator.step(None)[0] for _ in range(14)] == [held] * 11 + [0.5] * 3
    assert actuator.step(sensor.step([-1.0, 0]))[0] == pytest.approx(-held)
    assert 0.5 not in [actuator.step(sensor.step([-1.0, 0]))[0] for _ in range(50)]


def test_a_timeout_that_a_healthy_loop_could_reach_is_refused(guarded, controller, tmp_path):
    for made, given, cause in [
        (controller, {"timeout": 1000}, "heartbeat"),
        (guarded, {"timeout": 5}, "silent for 5 steps"),
        (guarded, {"timeout": 9, "fallback": [60]}, "outside the input limits"),
        (guarded, {"fallback": [0]}, "needs timeout"),
    ]:
        for call in (made.controller_side, lambda made=made, **given: made.export_c(tmp_path, **given)):
            with pytest.raises(kl.KoetcError, match=cause):
                call(**given)


def test_a_timeout_within_the_links_outages_is_warned_of(pendulum_data):
    made = kl.design(pendulum_data, kl.Polynomial(2, 1), 0.95, heartbeat=5, link=kl.Link(0.3, 3))
    with pytest.raises(kl.KoetcError, match="silent for 10 steps"):
        made.controller_side(timeout=10)
    with pytest.warns(kl.KoetcWarning, match="now and then"):
        made.controller_side(timeout=15)


def test_a_prediction_that_runs_on_unheard_stays_finite_and_keeps_its_sign(pendulum_data, tmp_path):
    made = kl.design(pendulum_data, kl.Polynomial(2), 0.95, Q=1, R=0.1, hold="predictive", input_limits=(-6, 6))
    for actuator in (made.controller_side(True), Actuator(Compiled(made, tmp_path))):
        first = actuator.step(made.sensor_side(True).step([-1.0, 0.0]))[0]
        assert {actuator.step(None)[0] for _ in range(6000)} == {first} == {6}
