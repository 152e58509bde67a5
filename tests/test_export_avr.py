"""The exported C on a simulated ATmega2560, whose `int` has 16 bits and whose RAM has 8 KiB."""

import math
import re
import subprocess
from types import SimpleNamespace

import kernel_runs
import numpy as np
import pytest
from cases import close_loop, scalar_problem
from compilers import ROOT, build, require
from exported import Exported
from scipy import special

import srmpc_nb as sr
from srmpc_nb.compiler.c_dialect import SINGLE
from srmpc_nb.compiler.c_source import CPrinter
from srmpc_nb.compiler.expressions import _ARITY

CHIP = "atmega2560"


def words_from(folder, *arguments, chip=CHIP):
    require("simavr")
    options = [f"-mmcu={chip}", "-std=c99", "-Os", f"-I{ROOT / 'tests/c'}"]
    build("avr-gcc", *options, *arguments, "-lm", "-o", folder / "chip.elf", include=folder)
    command = ["simavr", "-m", chip, "-f", "16000000", folder / "chip.elf"]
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
    assert result_on_the_chip(run, 1000, tmp_path) == run(None, 1000)


@pytest.mark.parametrize("chip", [CHIP, "atmega328p"])  # only the first has far addresses
def test_a_kernel_reads_its_tables_from_flash(chip, tmp_path):
    text = kernel_runs.text_of("return 10 * ws.order[ws.t[k, 0] - 2] + ws.t[k - 2, 1] + 100 * ws.t[k, 1]")
    run = kernel_runs.load(text.replace("k):\n", "k) -> int:\n", 1))
    assert result_on_the_chip(run, 2, tmp_path, chip) == run(SimpleNamespace(**kernel_runs.TABLES), 2)


def result_on_the_chip(run, k, folder, chip=CHIP):
    main = f"volatile int k = {k}; report((uint32_t)run(0, k));"
    (word,) = words_from(folder, program(run, "void *", main, folder), chip=chip)
    return word


def program(run, pointer, main, folder, before=""):
    printer = CPrinter(pointer, {"run"}, SINGLE)
    function = printer.function(kernel_runs.specialised(run, simd=False, unroll=0)["run"])
    start = f'#include <math.h>\n#include "avr_board.h"\n{before}\n{printer.definitions()}'
    (folder / "run.c").write_text(f"{start}\n{function}int main(void) {{ {main} halt(); }}\n")
    return folder / "run.c"


def values_on_the_chip(calls, points, folder):
    """A row for each point, at which the calls have it as `ws.a`."""
    body = "\n".join(f"if k == {k}:\n    ws.b = {call}" for k, call in enumerate(calls))
    before = f"""typedef struct {{ float a, b; }} record;
        static const float points[] = {{{", ".join(map(SINGLE.number, points))}}};"""
    main = f"""for (int i = 0; i < {len(points) * len(calls)}; i++) {{
        record ws = {{points[i / {len(calls)}], 0}};
        run(&ws, i % {len(calls)});
        report((union {{ float real; uint32_t bits; }}){{ws.b}}.bits);
    }}"""
    source = program(kernel_runs.load(kernel_runs.text_of(body)), "record *", main, folder, before)
    return words_from(folder, source).view(np.float32).reshape(len(points), len(calls))


def test_every_function_that_a_kernel_may_call_is_there(tmp_path):
    functions = {f: count for f, count in _ARITY.items() if f.__module__ == "math" and f is not math.isnan}
    arguments = {f: ["ws.a + 1" if f is math.acosh else "ws.a", "0.25"][:n] for f, n in functions.items()}
    calls = [f"math.{f.__name__}({', '.join(given)})" for f, given in arguments.items()]
    expected = [eval(call, {"math": math, "ws": SimpleNamespace(a=0.625)}) for call in calls]
    np.testing.assert_allclose(values_on_the_chip(calls, [0.625], tmp_path)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["expm1", "log1p", "asinh", "acosh", "atanh", "erf", "erfc"])
def test_what_its_library_lacks_is_right_over_the_whole_range(name, tmp_path):
    near_one = 1 + np.outer([-1, 1], 2.0 ** -np.arange(1, 24, 2)).ravel()
    sizes = np.r_[0, np.geomspace(1e-30, 1e38, 35), np.geomspace(1e-8, 80, 60), near_one, 1:9:0.25, np.inf]
    points = np.r_[sizes, -sizes, np.nan].astype(np.float32)
    found = values_on_the_chip([f"math.{name}(ws.a)"], points, tmp_path)[:, 0]
    exact = getattr(special, name, None) or getattr(np, f"arc{name[1:]}")
    with np.errstate(all="ignore"):
        expected = exact(points.astype(float)).astype(np.float32)
    # Where they go as exp(x) or exp(-x²), the rounding of that power is magnified.
    power = {"expm1": 1, "erfc": 2}.get(name, 0)
    magnified = np.clip(np.nan_to_num(points), 1, 100) ** power
    wrong = ~np.isclose(found, expected, rtol=1e-6 * magnified, atol=1e-37, equal_nan=True)
    assert not wrong.any(), np.c_[points, found, expected][wrong]


def test_a_double_export_stops_the_build_with_the_remedy(tmp_path):
    require("avr-gcc")
    sr.export_c(sr.Controller(scalar_problem(), [0], 1, qp_solver="riccati"), tmp_path, "plant")
    command = ["avr-gcc", f"-mmcu={CHIP}", "-fsyntax-only", tmp_path / "plant.c"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode != 0
    assert "Export it in single precision" in result.stderr
