import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io

import koetc_learn as kl
from koetc_learn.io.logs import table

NAMES = ["t", "Température (°C)", "speed", "u"]
VALUES = np.c_[0.1 * np.arange(30), np.random.default_rng(0).normal(size=(30, 3)) * [20, 1e-3, 2]].round(7)


def text(delimiter=",", number=repr, header=NAMES, before=(), between=(), end="", newline="\n", values=VALUES):
    rows = [delimiter.join(number(float(value)) for value in row) + end for row in values]
    return newline.join([*before, *([delimiter.join(header) + end] if header else []), *between, *rows, ""])


def comma(value):
    return repr(value).replace(".", ",")


def read(tmp_path, content, states=NAMES[1:3], inputs=("u",), name="log.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return kl.read_log(tmp_path / name, states, inputs, **options)


def assert_clean(data):
    assert len(data.states) == 1
    np.testing.assert_array_equal(data.states[0], VALUES[:, 1:3])
    np.testing.assert_array_equal(data.inputs[0], VALUES[:-1, 3:])


def with_lines(change):
    lines = text().splitlines()
    change(lines)
    return "\n".join(lines)


SAVED_AS = {
    "clean": text(),
    **{
        encoding: text().encode(encoding)
        for encoding in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
            "mac_roman",
        )
    },
    "tabs": text("\t"),
    "pipes": text("|"),
    "spaces after commas": text(", "),
    "semicolons": text(";"),
    "decimal commas": text(";", comma),
    "decimal commas and tabs": text("\t", comma),
    "quoted decimal commas": text(",", lambda value: f'"{comma(value)}"'),
    "quoted": text(",", lambda value: f'"{value}"', [f'"{name}"' for name in NAMES]),
    "exponents": text(number=lambda value: f"{value:+.12E}"),
    "Fortran exponents": text(number=lambda value: f"{value:.12E}".replace("E", "D")),
    "aligned": text("   ", header=["t", '"Température (°C)"', "speed", "u"]),
    "title": text(before=["Rig 4, run of 2024-03-01", "gain,2.5", ""]),
    "settings block": text(before=["1,2,3,4", ""]),
    "comments": text(before=["# logged at 10 Hz", "# 1,2,3,4"]),
    "commented header": "# " + text(),
    "units": text(between=["s,°C,m/s,V"]),
    "units in brackets": text(between=["[s],[°C],[m/s],[1]"]),
    "Excel's hint": "sep=;\n" + text(";"),
    "trailing separators": text(end=","),
    "trailing separators in the data only": text(end=",").replace("u,\n", "u\n"),
    "CRLF": text(newline="\r\n"),
    "CR": text(newline="\r"),
    "double spacing": text(newline="\n\n"),
    "empty rows": with_lines(lambda lines: [lines.insert(9, ",,,"), lines.insert(20, ""), lines.append(",,,")]),
    "comment among the data": with_lines(lambda lines: lines.insert(9, "# valve opened")),
    "unused column with holes": with_lines(
        lambda lines: [lines.__setitem__(k, lines[k] + (",note", ",", ",ok")[min(k, 1 + k % 2)]) for k in range(31)]
    ),
}


@pytest.mark.parametrize("kind", SAVED_AS)
def test_a_file_as_people_save_it(tmp_path, kind):
    data = read(tmp_path, SAVED_AS[kind], time="t")
    assert_clean(data)
    assert (data.state_names, data.sample_time, data.notes) == (("Température (°C)", "speed"), 0.1, [])
    assert_clean(read(tmp_path, SAVED_AS[kind], [1, 2], [-1] if kind == "clean" else [3]))


def test_names_in_other_scripts_choose_the_code_page(tmp_path):
    for encoding, name in (("cp1251", "угол"), ("cp932", "角度")):
        assert_clean(read(tmp_path, text(header=["t", name, "speed", "u"]).encode(encoding), [name, "speed"]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text(header=None), "no header"),
        (text(" ", comma, None), "no header"),
        (text(header=NAMES[1:]), "3 names.*4 values"),
        (text(header=["t", "angle, deg", "speed", "u"]), "5 names.*4 values"),
        (text("\t", header=["t  angle  speed  u"]), "header"),
    ],
)
def test_without_a_usable_header_indices_still_work(tmp_path, content, words):
    assert_clean(read(tmp_path, content, [1, 2], [3]))
    with pytest.raises(kl.KoetcError, match=f"{words}.*by index"):
        read(tmp_path, content, ["speed"])


def test_choosing_columns(tmp_path):
    assert_clean(read(tmp_path, text(), [" TEMPÉRATURE", "Speed "], "U"))
    with pytest.raises(kl.KoetcError, match=r"Did you mean 'speed'.*0: 't'.*3: 'u'"):
        read(tmp_path, text(), ["sped"])
    with pytest.raises(kl.KoetcError, match=r"matches the columns \[1, 2\]"):
        read(tmp_path, text(header=["t", "x", "x", "u"]), ["x"])
    with pytest.raises(kl.KoetcError, match="chosen twice"):
        read(tmp_path, text(), ["u"])


def test_an_ambiguous_comma_is_not_guessed(tmp_path):
    content = "x;u\n1,234;1\n2,500;2\n3,750;3\n"
    with pytest.raises(kl.KoetcError, match=r"line 2 holds '1,234'.*decimal="):
        read(tmp_path, content, ["x"])
    assert [read(tmp_path, content, ["x"], decimal=mark).states[0][0, 0] for mark in ",."] == [1.234, 1234]
    assert read(tmp_path, "x;u\n1.234,5;1\n2.500,25;2\n", ["x"]).states[0][:, 0].tolist() == [1234.5, 2500.25]


@pytest.mark.parametrize("hole", ["", "NaN", "#N/A", "ERR", "inf"])
@pytest.mark.parametrize("row", [0, 10])
def test_a_missing_value_splits_the_episode(tmp_path, hole, row):
    with pytest.warns(kl.KoetcWarning, match=f"line {row + 2};"):
        data = read(tmp_path, text().replace(repr(float(VALUES[row, 1])), hole))
    assert [len(x) for x in data.states] == ([10, 19] if row else [29])


def test_gaps_split_and_jitter_is_reported(tmp_path):
    values = np.delete(VALUES, [12], 0)
    values[:, 0] += np.random.default_rng(0).normal(size=29) * 0.003
    data = read(tmp_path, text(values=values), time="t")
    assert [len(x) for x in data.states] == [12, 17]
    assert data.sample_time == pytest.approx(0.1, rel=0.01)
    assert "before line 14" in data.notes[0]
    assert "jitter" in data.notes[1]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%m/%d/%Y %H:%M:%S.%f",
        "%b-%d-%Y %I:%M:%S.%f %p",
        "%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S",
    ],
)
def test_time_stamps_across_midnight(tmp_path, pattern):
    frame = pd.DataFrame(VALUES, columns=NAMES).assign(
        t=pd.date_range("2024-03-01 23:59:55", periods=30, freq="500ms").strftime(pattern)
    )
    data = read(tmp_path, frame.to_csv(index=False), time="t")
    assert_clean(data)
    assert data.sample_time == pytest.approx(0.5, rel=0.04)


def test_files_patterns_episodes_and_rows(tmp_path):
    for number in (10, 2):
        (tmp_path / f"run{number}.csv").write_text(text(values=VALUES[:number]), "utf-8")
    for path in (tmp_path, str(tmp_path / "run*.csv"), [tmp_path / "run2.csv", tmp_path / "run10.csv"]):
        assert [len(x) for x in kl.read_log(path, 1, 3).states] == [2, 10]
    frame = pd.DataFrame(VALUES, columns=NAMES).assign(run=["a"] * 8 + ["b"] * 22)
    assert [len(x) for x in kl.read_log(frame, 1, 3, episode="run", rows=(3, -2)).states] == [5, 20]


def test_other_formats(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES)
    assert_clean(kl.read_log(frame.set_index("t"), NAMES[1:3], "u", time="t"))
    np.savez(tmp_path / "log.npz", x=VALUES[:, 1:3], u=VALUES[:-1, 3], dt=0.1)
    assert_clean(kl.read_log(tmp_path / "log.npz", "x", "u"))
    scipy.io.savemat(tmp_path / "log.mat", {"rig": {"x": VALUES[:, 1:3].T}, "u": VALUES[:, 3:], "note": "text"})
    assert_clean(kl.read_log(tmp_path / "log.mat", ["rig.x[0]", "rig.x[1]"], "u"))
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame(["About this run"]).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="log", startrow=2, startcol=1, index=False)
    assert_clean(kl.read_log(tmp_path / "log.xlsx", NAMES[1:3], "u", time="t", sheet="log"))


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    archive = io.BytesIO()
    np.savez(archive, x=np.array([Trap(), Trap()]), u=np.ones(2))
    for name, content in [
        ("log.npz", archive.getvalue()),
        *((name, pickle.dumps(Trap())) for name in ("log.pkl", "fake.npz", "fake.csv")),
    ]:
        with pytest.raises(kl.KoetcError):
            read(tmp_path, content, ["x"], name=name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("log.csv", "", "empty"),
        ("log.csv", "x,u\n", "no rows of numbers"),
        ("log.csv", "x,u\nhot,1\ncold,2\n", "not numeric"),
        ("log.csv", "x,u\n1,2\n", "Too few"),
        ("log.mat", "junk", "MATLAB"),
        ("log.xlsx", "junk", "xlsx"),
    ],
)
def test_unreadable_files(tmp_path, name, content, words):
    with pytest.raises(kl.KoetcError, match=words):
        read(tmp_path, content, ["x"], name=name)


def test_size_limits(tmp_path, monkeypatch):
    with pytest.raises(kl.KoetcError, match="No log file"):
        kl.read_log(tmp_path / "absent.csv", 0, 1)
    monkeypatch.setattr(table, "MOST_ROWS", 20)
    with pytest.raises(kl.KoetcError, match="limit is 20"):
        read(tmp_path, text())
    monkeypatch.setattr(table, "MOST_BYTES", 100)
    with pytest.raises(kl.KoetcError, match="limit is"):
        read(tmp_path, text())
