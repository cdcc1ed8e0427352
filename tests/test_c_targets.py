"""The C export under other compilers and build systems, and over an earlier export."""

import shutil
import subprocess

import numpy as np
import pytest
import torch
from compiled import Compiled, Loop
from helpers import linear_log, random_model

import koetc_learn as kl


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {', '.join(tools)}")


def run(command, folder):
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)


class Special(kl.Dictionary):
    """Every function that avr-libc lacks."""

    def features(self, x):
        x = x[..., :1]
        parts = (
            x.expm1(),
            (x * x).log1p(),
            x.exp2(),
            (2 + x * x).log2(),
            x.asinh(),
            (2 + x * x).acosh(),
            (x.tanh() / 2).atanh(),
        )
        return x * (sum(parts) + x.erf() + torch.erfc(x) / 2 + (3 * x).round() / 100)


@pytest.fixture(scope="module")
def special(pendulum_data):
    data = kl.Trajectories(pendulum_data.states, pendulum_data.inputs, angles={0: 2 * np.pi})
    return kl.design(data, Special(2), 0.95, heartbeat=9, input_rates=100, link=kl.Link(acknowledged=True))


@needs("avr-gcc")
def test_it_links_for_an_avr(special, tmp_path):
    special.export_c(tmp_path, sequence=True, checksum=True, timeout=30, skip_spikes=True)
    done = run("avr-gcc -std=gnu11 -Os -Wall -Werror -mmcu=atmega2560 -I. *.c extras/example.c -lm -o a.elf", tmp_path)
    assert not done.returncode, done.stderr


def test_what_stands_in_for_an_avrs_missing_functions_gives_pythons_numbers(special, tmp_path):
    special.export_c(tmp_path)
    assert "own_expm1" in run("cc -D__AVR__ -E koetc.c", tmp_path).stdout
    assert "passed" in run("cc -D__AVR__ -I. *.c extras/example.c -lm -o a && ./a", tmp_path).stdout


@needs("clang")
@pytest.mark.parametrize(("flag", "passes"), [("", True), ("-fno-honor-nans", False)])
def test_the_self_test_notices_a_missing_nan_guard(controller, flag, passes, tmp_path):
    controller.export_c(tmp_path)
    assert ("passed" in run(f"clang -O2 {flag} -I. *.c extras/example.c -lm -o a && ./a", tmp_path).stdout) == passes


@needs("cmake", "c++")
def test_a_cxx_project_links_to_it(controller, tmp_path):
    controller.export_c(tmp_path / "fw")
    (tmp_path / "main.cpp").write_text('#include "koetc.h"\nint main() { return koetc_selftest(); }\n')
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(app LANGUAGES CXX)\nadd_subdirectory(fw)\n"
        "add_executable(app main.cpp)\ntarget_link_libraries(app PRIVATE koetc::koetc)\n"
    )
    done = run("cmake -S . -B build && cmake --build build && build/app", tmp_path)
    assert not done.returncode, done.stderr


def test_a_large_operating_point_costs_no_precision(tmp_path):
    log, rest = linear_log(*random_model(0, 1, 1, 0.9)), 101325.3
    data = kl.Trajectories([x + rest for x in log.states], log.inputs)
    controller = kl.design(data, kl.Polynomial(1, 1), 0.6, operating_point=([rest], [0]))
    code, y = Compiled(controller, tmp_path), [101325.375]
    assert code.margin < 1e-4
    np.testing.assert_allclose(Loop(code).step(y)[0], controller.runtime().step(y)[0], rtol=1e-5)


def test_an_edited_file_is_never_overwritten(controller, tmp_path):
    controller.export_c(tmp_path)
    sketch, source = tmp_path / "examples/Loop/Loop.ino", tmp_path / "koetc.c"
    sketch.write_text(sketch.read_text() + "// mine\n")
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))  # which is no edit
    with pytest.warns(kl.KoetcWarning, match="Loop.ino"):
        controller.export_c(tmp_path, "float64")
    assert ("// mine" in sketch.read_text(), "typedef double" in (tmp_path / "koetc.h").read_text()) == (True, True)
    source.write_text(source.read_text() + "/* mine */\n")
    with pytest.raises(kl.KoetcError, match="was edited"):
        controller.export_c(tmp_path)
    assert "typedef double" in (tmp_path / "koetc.h").read_text()


def test_a_file_of_an_earlier_release_is_kept_as_a_copy(controller, tmp_path):
    (tmp_path / "koetc.c").write_text("/* Written by koetc_learn; export again rather than edit. */\n")
    controller.export_c(tmp_path)
    assert (tmp_path / "koetc.c.orig").read_text().endswith("edit. */\n")
