"""Ours beside TinyMPC on an emulated Cortex-M4F, in single precision. The chip closes each loop itself."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import srmpc_nb as sr
from bench import contest, plants
from bench.boards import BOARD, EXAMPLE, FIRMWARE, exchange
from bench.peers import tinympc

TARGET = "cortex-m4f"
FINALISTS = 3  # for each of the median and the worst step, by their times on the host

# The most that ours may take.
TARGETS = {
    "linear_quadrotor": {"median": 70_000, "ram": 16, "flash": 32},
    "bounded_quadrotor": {"worst": 600_000, "ram": 16, "flash": 32},
}
ROWS = {
    "median": ("Instructions, median", ",.0f"),
    "worst": ("Instructions, worst", ",.0f"),
    "ram": ("RAM with the stack, KiB", ".1f"),
    "flash": ("Flash, KiB", ".1f"),
}

MAIN = """
#include "board.h"
void start(void), step(const float *x, float *u);
int main(void) {
    float x[NX], u[NU];
    start();
    for (;;) {
        for (unsigned i = 0; i < sizeof x; i++) ((uint8_t *)x)[i] = board_read();
        uint32_t before = board_microseconds(), words[2];
        step(x, u);
        words[0] = board_microseconds() - before;
        words[1] = board_stack_used();
        board_write(words, sizeof words);
        board_write(u, sizeof u);
    }
}
"""

OURS = """
#include "plant.h"
static plant_t controller;
void start(void) { plant_init(&controller); }
void step(const float *x, float *u) {
    plant_prepare(&controller, 0);
    plant_feedback_state(&controller, x, 0, u);
}
"""


class Figures(NamedTuple):
    outcome: contest.Outcome
    median: float
    worst: float
    ram: float
    flash: float


def _ours(task, folder):
    sr.export_c(contest.controller(task, "nominal"), folder, "plant", precision="single")
    (folder / "step.c").write_text(OURS)
    return [folder / "step.c", folder / "plant.c"]


def _tinympc_driver(folder):
    headers, library = tinympc.built(TARGET)
    flags = f"-O2 -fno-exceptions -fno-rtti -ffunction-sections {EXAMPLE['BOARDS'][BOARD]}".split()
    command = ["arm-none-eabi-g++", *flags, headers, "-c", tinympc.DRIVER, "-o", folder / "driver.o"]
    subprocess.run(command, check=True)
    return [folder / "driver.o", library]


def _tinympc_data(task, setup, folder):
    numbers = ", ".join(f"{value:.9e}f" for value in tinympc.data(task.problem, setup))
    source = f"#include <math.h>\nconst float peer_data[] = {{{numbers.replace('inff', 'INFINITY')}}};\n"
    (folder / "data.c").write_text(source)
    return folder / "data.c"


def _static_ram(firmware):
    """Without the stack, which the linker's script makes larger than it need be."""
    listing = subprocess.check_output(["arm-none-eabi-size", "-A", firmware], text=True)
    sections = (line.split() for line in listing.splitlines())
    return sum(int(words[1]) for words in sections if words[:1] in ([".data"], [".bss"]))


def _measure(task, sources, folder):
    model, firmware, steps = task.problem.model, folder / "firmware.elf", []
    (folder / "main.c").write_text(MAIN)
    shared = [
        f"-I{FIRMWARE}",
        f"-DNX={model.nx}",
        f"-DNU={model.nu}",
        folder / "main.c",
        FIRMWARE / "board.c",
    ]
    EXAMPLE["compile_for"](BOARD, [*shared, *sources], firmware)
    kind = np.dtype([("us", "u4"), ("stack", "u4"), ("u", "f4", model.nu)])
    with EXAMPLE["emulated"](firmware, BOARD) as port:

        def control(x):
            steps.append(exchange(port, x, kind))
            return steps[-1]["u"]

        outcome = contest.closed_loop(task, control)
    counts = 1000 * np.array(steps)["us"]  # the emulated clock moves a nanosecond for each instruction
    ram, flash = _static_ram(firmware) + steps[-1]["stack"], EXAMPLE["sizes_of"](firmware)[0]
    return Figures(outcome, np.median(counts), counts.max(), ram / 1024, flash / 1024)


def _rows(name, folder):
    """Prints them, and returns whether their targets are met, and a note on the set-ups that won."""
    task, title = plants.LINEAR_TASKS[name](), name.replace("_", " ").capitalize()
    ours = _measure(task, _ours(task, folder), folder)
    on_host = contest.Ours(task, "nominal").outcome
    assert not ours.outcome.shortfall(on_host), f"ours has {ours.outcome} on the chip, and {on_host} here"
    driver, good = _tinympc_driver(folder), []
    for rival in contest.finalists(contest.search(tinympc, task, ours.outcome), ours.outcome, FINALISTS):
        found = _measure(task, [_tinympc_data(task, rival.setup, folder), *driver], folder)
        good += [] if found.outcome.shortfall(ours.outcome) else [(found, rival.setup)]
    met = True
    for field, (label, form) in ROWS.items():
        value, target = getattr(ours, field), TARGETS[name].get(field)
        theirs = min((getattr(found, field) for found, _ in good), default=np.nan)
        missed = target is not None and value > target
        cells = f"{theirs:{form}}", f"**{value:{form}} missed**" if missed else f"{value:{form}}"
        wanted = f"{target:,}" if target else ""
        print(f"| {title} | {label} | {' | '.join(cells)} | {value / theirs:.2f} | {wanted} |", flush=True)
        met &= not missed
    if not good:
        return met, f"- {title}: no set-up of TinyMPC is as good as ours"
    (found, usual), (_, worst) = (min(good, key=lambda pair, i=i: pair[0][i]) for i in (1, 2))
    cost = found.outcome.cost / ours.outcome.cost
    return met, f"- {title}, at {cost:.3f} of our cost: {contest.described(usual, worst)}"


def table(names):
    """Prints it, and returns whether its targets are met."""
    absent = [tool for tool in (*EXAMPLE["TOOLS"], "arm-none-eabi-g++") if not shutil.which(tool)]
    if reason := tinympc.missing() or tinympc.missing(TARGET) or (absent and f"{absent[0]} is not installed"):
        print(f"\nTinyMPC on the Cortex-M4F is skipped: {reason}.")
        return True
    if not (names := [name for name in TARGETS if name in (names or TARGETS)]):
        return True
    print("\nOrdinary steps on an emulated Cortex-M4F.\n")
    print("| Plant | | TinyMPC | Ours | Ratio | Target |\n|---|---|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        rows = [_rows(name, Path(tempfile.mkdtemp(dir=folder))) for name in names]
    print("", *(note for _, note in rows), sep="\n")
    return all(met for met, _ in rows)
