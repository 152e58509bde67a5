"""The firmware example on both emulated chips, and the guard below its stack."""

import runpy
import subprocess
import sys
import time

import pytest
from compilers import ROOT, require

FOLDER = ROOT / "examples" / "firmware"
EXAMPLE = runpy.run_path(FOLDER / "run.py")


@pytest.fixture(autouse=True)
def tools():
    require(*EXAMPLE["TOOLS"])
    pytest.importorskip("serial")


def figures_of(options):
    output = subprocess.check_output([sys.executable, FOLDER / "run.py", *options.split()], text=True)
    return {name: float(value) for name, value in (line.split(": ") for line in output.splitlines()[:-1])}


@pytest.mark.slow
def test_the_cortex_m7_matches_python_and_fits():
    figures = figures_of("--steps 100")
    assert figures["mean cost, firmware"] == pytest.approx(figures["mean cost, Python"], abs=1e-8)
    assert figures["flash, bytes"] <= 128 * 1024
    assert figures["RAM with the stack, bytes"] <= 128 * 1024
    assert figures["stack used, bytes"] < 8 * 1024


def test_the_cortex_m4f_keeps_a_hard_limit_at_its_risk_in_single_precision():
    figures = figures_of("--board mps2-an386 --precision single --limit 0.9 --steps 1500")
    assert figures["mean cost, firmware"] == pytest.approx(figures["mean cost, Python"], rel=0.01)
    assert 0.025 < figures["share beyond the limit, firmware"] < 0.075


def answer(port, order):
    port.write(order)
    text, until = b"", time.perf_counter() + 30
    while text.count(b"\n") < 2 and time.perf_counter() < until:
        text += port.read(1)
    return text.decode().strip()


@pytest.mark.parametrize("board", EXAMPLE["BOARDS"])
@pytest.mark.parametrize(
    ("order", "fault"), [(b"d", "stack overflow"), (b"l", "stack overflow"), (b"u", "other")]
)
def test_a_stack_overflow_faults_and_is_named(board, order, fault, tmp_path):
    firmware = tmp_path / "deep.elf"
    EXAMPLE["compile_for"](
        board, [f"-I{FOLDER}", ROOT / "tests/c/deep_stack.c", FOLDER / "board.c"], firmware
    )
    with EXAMPLE["emulated"](firmware, board) as port:
        assert answer(port, b"s") == "survived"
        assert answer(port, order) == f"fault: {fault}"


@pytest.mark.parametrize("board", EXAMPLE["BOARDS"])
def test_bytes_that_come_while_it_computes_are_kept(board, tmp_path):
    firmware, sent, echoed = tmp_path / "busy.elf", bytes(range(251)) * 2, b""
    EXAMPLE["compile_for"](board, [f"-I{FOLDER}", ROOT / "tests/c/busy_reader.c"], firmware)
    with EXAMPLE["emulated"](firmware, board) as port:
        port.write(sent)
        until = time.perf_counter() + 30
        while len(echoed) < len(sent) and time.perf_counter() < until:
            echoed += port.read(1)
    assert echoed == sent
