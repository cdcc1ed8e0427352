"""Clocks, and faults of a log that would spoil a model."""

import datetime
import warnings

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from helpers import TWO_LAGS, linear_log

import koetc_learn as kl

LOG = TWO_LAGS.log(600)
K = np.arange(600)
FRAME = pd.DataFrame({"y": LOG.states[0][:, 0], "u": np.r_[LOG.inputs[0][:, 0], 0]})
BEFORE_MIDNIGHT = pd.date_range("2024-03-01 23:58", periods=600, freq="s")


def written(tmp_path, frame, name="log.csv"):
    frame.to_csv(tmp_path / name, index=False, float_format="%.17g")
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "stamps", "sample_time"),
    [
        ("time(ms)", 20 * K, 0.02),
        ("t_us", 500 * K, 5e-4),
        ("Zeit [min]", K / 2, 30),
        ("stamp", 1_700_000_000_000 + 20 * K, 0.02),
        ("stamp", 1_700_000_000_000_000_000 + 20_000_000 * K, 0.02),
        ("t", (K * 0.004).round(2), 0.004),
        ("t", [float(f"{t:.4g}") for t in 98 + K * 0.03], 0.03),
        ("t", BEFORE_MIDNIGHT.strftime("%H:%M:%S"), 1),
        ("t", pd.date_range("2024-03-01 20:00", periods=600, freq="min").strftime("%H:%M"), 60),
        ("t", pd.to_timedelta(K * 0.5, "s"), 0.5),
    ],
)
def test_clocks(tmp_path, name, stamps, sample_time):
    frame = FRAME.assign(**{name: stamps})
    for source in (frame, written(tmp_path, frame)):
        data = kl.read_log(source, "y", "u", time=name)
        assert (len(data.states), data.samples) == (1, 599)
        assert data.sample_time == pytest.approx(sample_time, rel=5e-3)


def test_a_gap_shows_among_rounded_stamps():
    frame = FRAME.assign(t=((K + 50 * (K >= 300)) * 0.004).round(2))
    assert [len(x) for x in kl.read_log(frame, "y", "u", time="t").states] == [300, 300]


def test_an_ambiguous_clock_is_a_question():
    frame = FRAME.assign(t=pd.date_range("2024-03-01 08:00", periods=600, freq="min").strftime("%H:%M"))
    with pytest.raises(kl.KoetcError, match="hours and minutes, or minutes and seconds"):
        kl.read_log(frame, "y", "u", time="t")
    assert [kl.read_log(frame, "y", "u", time="t", time_unit=u).sample_time for u in ("hh:mm", "mm:ss")] == [60, 1]


def test_a_workbook_passes_midnight(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["t", "y", "u"], *zip(BEFORE_MIDNIGHT.time, FRAME.y, FRAME.u, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert isinstance(book.active["A2"].value, datetime.time)
    data = kl.read_log(tmp_path / "a.xlsx", "y", "u", time="t")
    assert (data.samples, data.sample_time) == (599, 1)


@pytest.mark.parametrize("damaged", ["0.12", "0.1234,1.00000.5678,1.0000"])
def test_a_cut_or_merged_line_is_left_out(tmp_path, damaged):
    lines = FRAME.to_csv(index=False, float_format="%.4f").splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:100], damaged, *lines[101:], ""]))
    with pytest.warns(kl.KoetcWarning, match="cut short.*line 101"):
        assert [len(x) for x in kl.read_log(tmp_path / "a.csv", "y", "u").states] == [99, 500]


@pytest.mark.parametrize(("value", "rows"), [(-127, [200]), (85, [200, 201, 202, 203, 204, 205]), (6, [200, 400])])
def test_spikes_and_error_values(value, rows):
    frame = FRAME.copy()
    frame.loc[rows, "y"] = value
    with pytest.warns(kl.KoetcWarning, match=f"'y' jumps to {value} at row 200"):
        data = kl.read_log(frame, "y", "u")
    np.testing.assert_array_equal(np.vstack(data.states)[:, 0], FRAME.y.drop(rows))
    assert kl.read_log(frame, "y", "u", keep_spikes=True).samples == 599
    assert kl.read_log(frame, "y", "u", keep_spikes=True, error_values=value).samples == data.samples
    with pytest.warns(kl.KoetcWarning, match="spike"):
        kl.design(kl.Trajectories(frame[["y"]], frame[["u"]]), kl.Polynomial(1, 1), 0.9)


@pytest.mark.parametrize("plant", ["slow_manifold", "pendulum", "lorenz", "cart_pole", "levitator", "air_heater"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_sound_log_raises_no_doubt(plant, noise):
    data = kl.collect(plant, episodes=20, **({"noise": noise} if noise else {}))
    episodes = zip(data.states, data.inputs, strict=True)
    frames = [pd.DataFrame(np.c_[x[:-1], u]).assign(run=k) for k, (x, u) in enumerate(episodes)]
    with warnings.catch_warnings(action="error"):
        read = kl.read_log(
            pd.concat(frames, ignore_index=True), range(data.n), range(data.n, data.n + data.m), episode="run"
        )
    assert read.samples == data.samples - 20


def test_a_late_input():
    A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.0], [1]])
    log = linear_log(A, B, 300, 1)
    frame = pd.DataFrame(np.c_[log.states[0], np.r_[0, log.inputs[0][:, 0]]])
    with pytest.warns(kl.KoetcWarning, match="inputs_late=1"):
        kl.read_log(frame, [0, 1], 2)
    np.testing.assert_allclose(
        kl.design(kl.read_log(frame, [0, 1], 2, inputs_late=1), kl.Polynomial(2, 1)).B, B, atol=1e-6
    )


def test_a_jump_that_follows_a_pulse_of_the_input_is_real():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": 0.01 * rng.normal(size=600), "u": 0.1 * rng.normal(size=600)})
    frame.loc[201, "y"] = 5
    assert kl.read_log(frame, "y", "u").samples < 599
    frame.loc[200, "u"] = 5
    assert kl.read_log(frame, "y", "u").samples == 599


def test_feedback_does_not_pass_for_a_late_input():
    """The next row's input is mostly a function of the next state, and so predicts it well."""
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(2000):
        rows.append((x, u := -0.8 * x + 0.1 * rng.normal()))
        x = 0.9 * x + 0.2 * u + rng.normal()
    assert not kl.read_log(pd.DataFrame(rows), 0, 1).notes


@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_input_is_named(level):
    with pytest.raises(kl.KoetcError, match=f"'fan' is constant, {level} throughout"):
        kl.design(kl.read_log(FRAME.assign(fan=level), "y", ["u", "fan"]), kl.Polynomial(1, 1), 0.9)


def test_files_that_disagree():
    timed = FRAME.assign(t=0.1 * K)
    with pytest.raises(kl.KoetcError, match="different sample times"):
        kl.read_log([timed, FRAME.assign(t=0.2 * K)], "y", "u", time="t")
    with pytest.raises(kl.KoetcError, match="different units, rad and deg"):
        kl.read_log([FRAME.rename(columns={"y": f"y ({unit})"}) for unit in ("rad", "deg")], "y", "u")
    with pytest.raises(kl.KoetcError, match="Choose them by name"):
        kl.read_log([FRAME, FRAME[["u", "y"]]], 0, 1)
    with pytest.warns(kl.KoetcWarning, match="agree in units"):
        kl.read_log([FRAME, FRAME.assign(y=np.degrees(FRAME.y))], "y", "u")
    np.testing.assert_array_equal(*kl.read_log([FRAME, FRAME[["u", "y"]]], "y", "u").states)


@pytest.mark.parametrize("track", [None, ["angle"]])
def test_an_angle_wraps_in_the_fit_the_runtime_the_file_and_the_graph(tmp_path, track):
    log = linear_log(np.array([[0.95, 0.1], [0, 0.8]]), np.array([[0.0], [0.1]]), 600, 1)
    plain = pd.DataFrame(np.c_[log.states[0][:-1], log.inputs[0]], columns=["angle", "speed", "u"])
    made = [
        kl.design(kl.read_log(frame, ["angle", "speed"], "u"), kl.Polynomial(2, 1), 0.8, track=track)
        for frame in (plain, plain.assign(angle=plain.angle % (2 * np.pi)))
    ]
    made[1].save(tmp_path / "c.safetensors")
    wrapping, wanted = kl.load(tmp_path / "c.safetensors"), track and np.array([-0.05])
    expected = made[0].runtime().step([-0.1, 0.2], wanted)[0]
    given = {"x": np.array([2 * np.pi - 0.1, 0.2])} | ({"setpoint": wanted + 2 * np.pi} if track else {})
    np.testing.assert_allclose(wrapping.runtime().step(**given)[0], expected, rtol=1e-4)
    wrapping.export_onnx(tmp_path / "c.onnx")
    graph = onnxruntime.InferenceSession(tmp_path / "c.onnx")
    found = graph.run(None, given | {"memory": np.zeros(graph.get_inputs()[1].shape)})[0]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
