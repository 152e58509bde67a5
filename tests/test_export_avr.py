"""The exported C on a simulated ATmega2560, whose `int` has 16 bits and whose RAM has 8 KiB."""

import re
import subprocess

import kernel_runs
import numpy as np
import pytest
from cases import close_loop, scalar_problem
from compilers import ROOT, build, require
from exported import Exported

import srmpc_nb as sr
from srmpc_nb.compiler.c_dialect import SINGLE
from srmpc_nb.compiler.c_source import CPrinter

CHIP = "atmega2560"


def words_from(folder, *arguments):
    require("simavr")
    options = [f"-mmcu={CHIP}", "-std=c99", "-Os", f"-I{ROOT / 'tests/c'}"]
    build("avr-gcc", *options, *arguments, "-lm", "-o", folder / "chip.elf", include=folder)
    command = ["simavr", "-m", CHIP, "-f", "16000000", folder / "chip.elf"]
    said = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=60)
    return np.array([int(word, 16) for word in re.findall("=([0-9a-f]{8})", said)], np.uint32)


def test_it_follows_python_along_a_reference_that_is_larger_than_its_ram(tmp_path):
    x_ref = np.sin(np.arange(3000) / 4)[:, None]
    problem = scalar_problem(x_ref=x_ref, Q=10, u_min=-0.2, u_max=0.2)
    controller, readings = sr.Controller(problem, [0], 1, qp_solver="riccati"), []
    sr.export_c(controller, tmp_path, "plant", precision="single")
    here = Exported(controller, "single")

    def read(k, y):
        readings.append(np.nan if k == 7 else float(y[0]))
        return readings[-1:]

    _, u, status = close_loop(controller, np.zeros(1), 30, rng=np.random.default_rng(0), corrupt=read)
    assert 5 < np.isclose(np.abs(u), 0.2).sum() < 25
    rows = ", ".join(f"{{{SINGLE.number(y)}}}" for y in readings)
    words = words_from(
        tmp_path, f"-DREADINGS={{{rows}}}", ROOT / "tests/c/avr_replay.c", tmp_path / "plant.c"
    )
    np.testing.assert_array_equal(words[1::2], status)
    np.testing.assert_allclose(words.view(np.float32)[::2], u[:, 0], atol=1e-4)
    # What is left is single precision's, and not the chip's.
    host = []
    for k, y in enumerate(readings):
        if k == len(readings) // 2:
            state = here.saved()
            assert here.restarted().restore(state) == 0
        here.prepare()
        host.append(here.feedback(y)[0])
    np.testing.assert_allclose(words.view(np.float32)[::2], host, atol=1e-6)


@pytest.mark.parametrize(
    "body",
    [
        "return min(k * LARGE, 100000000)",
        "return (k * k * 317 + 97) % 1009",
        "return (300 if k > 0 else 2) * (200 if k > 1 else 3)",
        "return (30000 if k > 0 else 2) + 30000",
        "return int(k * 1000.0) // 7 + abs(k * -999)",
        "total = 0\nfor i in range(40 * k):\n    total += 2\nreturn total",
    ],
)
def test_a_kernels_integers_have_32_bits(body, tmp_path):
    run = kernel_runs.load(kernel_runs.text_of(body).replace("k):\n", "k) -> int:\n", 1), LARGE=70000)
    printer = CPrinter("void *", {"run"}, SINGLE)
    function = printer.function(kernel_runs.specialised(run, simd=False, unroll=0)["run"])
    main = "int main(void) { volatile int k = 1000; report((uint32_t)run(0, k)); halt(); }"
    (tmp_path / "run.c").write_text(f'#include "avr_board.h"\n{printer.definitions()}\n{function}{main}\n')
    assert words_from(tmp_path, tmp_path / "run.c").tolist() == [run(None, 1000)]


def test_a_double_export_stops_the_build_with_the_remedy(tmp_path):
    require("avr-gcc")
    sr.export_c(sr.Controller(scalar_problem(), [0], 1, qp_solver="riccati"), tmp_path, "plant")
    command = ["avr-gcc", f"-mmcu={CHIP}", "-fsyntax-only", tmp_path / "plant.c"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode != 0
    assert "Export it in single precision" in result.stderr
