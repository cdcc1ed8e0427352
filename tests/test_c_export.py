"""The exported C is compiled, with every warning an error, and compared with Python's runtime."""

import itertools
import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from compiled import WARNINGS, Actuator, Compiled, Loop
from helpers import COUPLED, DICTIONARIES, QUICK, ROOT, TWO_LAGS, linear_design, linear_log, same_as_python
from microcontroller import ends_apart, on_cortex_m4
from rules import Extrapolating, Integral, SendOnDelta

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.deploy.c import export as c_export
from koetc_learn.deploy.c.rounding import Rounding, RoundingTrial
from koetc_learn.loop.triggers import LyapunovTrigger

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
TRIGGERS = ["static", "dynamic", "lyapunov", LyapunovTrigger(caution=1), "periodic", SendOnDelta(0.3), Integral()]
HOLDS = ["zoh", "predictive", Extrapolating(0.3)]


@pytest.mark.parametrize(
    ("dictionary", "rules"), list(zip(itertools.cycle(DICTIONARIES), itertools.product(TRIGGERS, HOLDS))), ids=str
)
def test_float64_decides_as_python_does(tmp_path, pendulum, pendulum_data, dictionary, rules):
    options = {"trigger": rules[0], "hold": rules[1], "heartbeat": 9, "input_limits": (-9, 12), "deadband": 0.01}
    options |= {"period": 3} if rules[0] == "periodic" else {}
    controller = kl.design(pendulum_data, DICTIONARIES[dictionary](), 0.97, scale=True, **options)
    ys = np.exp(-np.arange(120) / 25)[:, None] * np.c_[np.cos(np.arange(120) / 40), np.sin(np.arange(120) / 30)]
    same_as_python(controller, Compiled(controller, tmp_path / "double", "float64"), ys)
    if rules[1] == "predictive":  # where rounding adds up
        assert Compiled(controller, tmp_path / "single").library.koetc_selftest() == 0


@pytest.mark.parametrize(
    ("rig", "options"),
    [
        (TWO_LAGS, {"observer": None, "delays": 2}),
        (TWO_LAGS, {"hold": "predictive"}),
        (TWO_LAGS, {"track": [0], "input_limits": (-2, 2), "operating_point": [0.3]}),
        (COUPLED, {"track": [1, 0], "hold": "predictive", "trigger": "dynamic"}),
    ],
)
def test_observer_delays_and_set_points(tmp_path, rig, options):
    controller = linear_design(rig.log(2000), 0.85, **options)
    size = len(controller.track)
    run = rig.run(controller, 150, load=np.full(rig.m, 0.3), **({"setpoint": np.full(size, 0.5)} if size else {}))
    setpoints = [None] * 3 + [np.linspace(0.5, 0.4, size)] + [None] * 147 if size else None
    same_as_python(controller, Compiled(controller, tmp_path / "double", "float64"), run.states, setpoints)
    assert Compiled(controller, tmp_path / "single").library.koetc_selftest() == 0


@pytest.mark.parametrize("name", ["format_1/rbf_delays", "format_1/autoencoder", "format_2/observer"])
def test_released_files_export(tmp_path, name):
    assert Compiled(kl.load(ROOT / f"tests/fixtures/{name}.safetensors"), tmp_path).library.koetc_selftest() == 0


def test_one_state_that_wraps(tmp_path):
    log = linear_log(np.array([[0.97]]), np.array([[0.1]]))
    controller = kl.design(kl.Trajectories(log.states, log.inputs, angles={0: 360}), kl.Polynomial(1, 1), 0.9)
    ys = (-3 * 0.98 ** np.arange(200)[:, None]) % 360
    same_as_python(controller, Compiled(controller, tmp_path, "float64"), ys)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_bad_measurement_changes_nothing(tmp_path, bad):
    loop = Loop(Compiled(linear_design(TWO_LAGS.log(1000), track=[0]), tmp_path))
    u, state = loop.step([0.5], [0.2])[0], loop.state.raw
    for y, setpoint in [([bad], [0.7]), ([0.4], [bad])]:
        assert loop.step(y, setpoint) == (u, -1)
        assert loop.sense(y, setpoint) is None
    assert loop.state.raw == state


def missed_at_the_threshold(controller, code):
    """How often C stays silent where Python sends, on the very edge."""
    missed, rng = 0, np.random.default_rng(0)
    for first, direction in rng.uniform(-1, 1, (60, 2, 2)).astype(np.float32):

        def sends(loop, distance, first=first, direction=direction):
            loop.step(first)
            return loop.step((first + distance * direction).astype(np.float32))[1]

        near, far = 0.0, 10.0
        for _ in range(32):
            middle = (near + far) / 2
            near, far = (near, middle) if sends(controller.runtime(), middle) else (middle, far)
        missed += sends(controller.runtime(), far) and not sends(Loop(code), far)
    return missed


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_the_margin_covers_float32(tmp_path, pendulum, pendulum_data, hold, monkeypatch):
    controller = kl.design(pendulum_data, kl.RBF(2, 3), 0.95, hold=hold, scale=True)
    code = Compiled(controller, tmp_path / "with")
    assert 0 < code.margin < 0.01
    assert missed_at_the_threshold(controller, code) == 0
    assert ends_apart(controller, code, pendulum, 5) < 1e-4
    monkeypatch.setattr(c_export, "SAFETY", 0)
    assert missed_at_the_threshold(controller, Compiled(controller, tmp_path / "without")) > 0


def test_float32_that_is_too_coarse_is_reported(tmp_path):
    log = linear_log(np.array([[0.97]]), np.array([[0.1]]))
    data = kl.Trajectories([x + 1e6 + 0.03 for x in log.states], log.inputs)
    controller = kl.design(data, kl.Polynomial(1, 1), 0.9, operating_point=([1e6 + 0.03], [0]))
    with pytest.warns(kl.KoetcWarning, match="precision='float64'"):
        controller.export_c(tmp_path)
    with pytest.raises(kl.KoetcError, match="cannot count"):
        replace(controller, heartbeat=10**8).export_c(tmp_path)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_messages_are_ieee_doubles(tmp_path, precision):
    controller = kl.design(linear_log(np.array([[0.97]]), np.array([[0.1]])), kl.Polynomial(1, 1), 0.9)
    code, rng = Compiled(controller, tmp_path, precision), np.random.default_rng(0)
    for value in np.r_[0, 1, -2, rng.normal(size=200) * 10.0 ** rng.integers(-15, 15, 200)].astype(precision):
        assert Actuator(code).step(struct.pack("<d", value)) == value
        assert struct.unpack("<d", Loop(code).sense([value])) == Loop(code).step([value])[0]
    actuator = Actuator(code)
    actuator.step(struct.pack("<d", 3))
    for bad in (struct.pack("<d", np.nan), struct.pack("<d", -np.inf), b"1234", bytes(9)):
        assert (actuator.step(bad), actuator.status) == (3, -1)


@pytest.mark.parametrize("in_c", [False, True])
def test_late_and_repeated_messages_are_ignored(tmp_path, controller, in_c):
    code = Compiled(controller, tmp_path, "float64", sequence=True)
    send = controller.sensor_side(True, sequence=True).step if in_c else Loop(code).sense
    actuator = Actuator(code) if in_c else controller.controller_side(True, sequence=True)
    messages = [send([x, 0]) for x in (1, -1, 0.5)]
    assert [message[:2] for message in messages] == [b"\0\0", b"\1\0", b"\2\0"]
    inputs = [actuator.step(messages[index])[0] for index in (0, 2, 1, 0, 2)]
    assert inputs == [struct.unpack("<d", messages[index][2:])[0] for index in (0, 2, 2, 2, 2)]
    assert actuator.status == -1 if in_c else actuator.ignored == 3
    for number in (30_000, 60_000, 65_535, 0):
        assert actuator.step(struct.pack("<Hd", number, number)) == number
    assert actuator.step(struct.pack("<Hd", 65_535, 1)) == 0


def test_the_sequence_number_in_c_has_two_bytes_and_wraps(tmp_path, controller):
    send = Loop(Compiled(controller, tmp_path, sequence=True)).sense
    numbers = [struct.unpack("<Hd", send([(-1) ** k, 0]))[0] for k in range(65_540)]
    assert numbers == [k % 65_536 for k in range(65_540)]


def test_the_margin_is_eight_times_the_largest_rounding(tmp_path, controller, monkeypatch):
    """A float32 rounding of 2e-5 leaves 1.6e-4, for states and orders of summing that the trial has not met."""
    monkeypatch.setattr(RoundingTrial, "rounding", lambda self, program, dtype: Rounding(2e-5, 0.0))
    assert controller.export_c(tmp_path) == 1.6e-4


def test_names_stay_text(tmp_path):
    names = ['a */ #error "x" /* ??/', "a\n#error\\", "θ (°) \u202e{{ 7 }}", "θ", "温度"]
    log = linear_log(0.9 * np.eye(4) + np.eye(4, k=1), np.eye(4)[:, 3:])
    data = kl.Trajectories(log.states, log.inputs, state_names=names[:4], input_names=names[4:])
    controller = kl.design(data, kl.Polynomial(4, 1), 0.9)
    Compiled(controller, tmp_path)
    header = (tmp_path / "koetc.h").read_text("utf-8")
    assert all(text in header for text in ("KOETC_Y_THETA 3", "θ (°)", "{{ 7 }}", "KOETC_U_COLUMN 0"))
    for name in ("../up", "2fast", "a b", "math", "é", None):
        with pytest.raises(kl.KoetcError, match="name"):
            controller.export_c(tmp_path, name=name)


def test_the_folder_builds_as_a_user_would(tmp_path, controller, monkeypatch):
    monkeypatch.chdir(tmp_path)
    controller.save("c.safetensors")
    for name, precision in (("left", "float32"), ("right", "float64")):
        arguments = [f"name={name}", f"precision={precision}", f"out={name}"]
        assert main(["export", "controller=c.safetensors", "format=c", *arguments]) == 0

    def run(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    run("cc", "-std=c99", *WARNINGS, "-c", "left/left.c", "right/right.c", "right/right_selftest.c")
    symbols = [line.split()[-2:] for line in run("nm", "left.o").splitlines()]
    assert not [name for kind, name in symbols if kind in "BbDdCc"]  # nothing that can change
    assert {name for kind, name in symbols if kind == "U"} <= {"floorf", "frexpf", "ldexpf", "__stack_chk_fail"}
    if shutil.which("c++"):
        (tmp_path / "both.cpp").write_text(
            '#include "left/left.h"\n#include "right/right.h"\n'
            "int main() { left_state state; left_init(&state); return right_selftest(); }\n"
        )
        run("c++", *WARNINGS, "both.cpp", "left.o", "right.o", "right_selftest.o", "-o", "both")
        run("./both")
    if shutil.which("cmake"):
        run("cmake", "-S", "left", "-B", "build")
        run("cmake", "--build", "build")
        assert "The self-test passed" in run("build/left_example")


def test_the_self_test_can_fail(tmp_path, controller):
    controller.export_c(tmp_path)
    source = tmp_path / "koetc.c"
    source.write_text(
        source.read_text("utf-8").replace("total += a[i] * b[i]", "total += 1.001f * a[i] * b[i]"), "utf-8"
    )
    subprocess.run("cc -I. *.c extras/example.c -lm", shell=True, cwd=tmp_path, check=True)
    assert b"failed at step" in subprocess.run([tmp_path / "a.out"], capture_output=True).stdout


def test_only_an_earlier_export_is_replaced(tmp_path, controller):
    controller.export_c(tmp_path)
    controller.export_c(tmp_path, "float64")
    (tmp_path / "CMakeLists.txt").write_text("project(mine)")
    with pytest.raises(kl.KoetcError, match="would be lost"):
        controller.export_c(tmp_path)
    assert "typedef double" in (tmp_path / "koetc.h").read_text("utf-8")


@pytest.mark.skipif(not all(map(shutil.which, ["arm-none-eabi-gcc", "qemu-system-arm"])), reason="needs ARM's tools")
def test_on_a_cortex_m4(tmp_path, pendulum_data):
    kl.train(pendulum_data, kl.Autoencoder(2), 0.95, **QUICK).export_c(tmp_path)
    found = on_cortex_m4(tmp_path)
    assert found["selftest"] == 0
    assert found["flash"] < 16_000
    assert found["ram"] < 1_000
    assert 1_000 < found["instructions"] < 20_000  # a count, which no load on this computer changes
