"""Instructions, RAM and flash of single-precision controllers on an emulated Cortex-M4F, with N = 10.

The chip replays the readings and inputs of a noisy loop in which the limits act.
"""

import argparse
import runpy
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import srmpc_nb as sr
from bench import problems

FIRMWARE = Path(__file__).parents[1] / "examples" / "firmware"
EXAMPLE = runpy.run_path(str(FIRMWARE / "run.py"))
BOARD, STEPS = "mps2-an386", 200

REPLAY = """
#include "board.h"
#include "plant.h"
#include "loop.h"
static plant_t controller;
int main(void) {
    plant_real u[plant_NU];
    plant_init(&controller);
    board_read();
    for (int k = 0; k < STEPS; k++) {
        uint32_t start = board_microseconds(), words[3];
        if (k) plant_feed(&controller, plant_X_REF, far_reference[k]);
        plant_prepare(&controller, k ? applied[k - 1] : 0);
        words[1] = plant_feedback(&controller, readings[k], u);
        words[0] = board_microseconds() - start;
        words[2] = board_stack_used();
        board_write(words, sizeof words);
        board_write(u, sizeof u);
    }
}
"""


class Figures(NamedTuple):
    worst: int
    struct_kib: float
    flash_kib: float
    median: int = 0
    stack_kib: float = 0


WITH_DISC = Figures(200_000, 14, 64)
CASES = {
    "Wheeled robot, ordinary": (problems.wheeled_robot, "nominal", Figures(40_000, 5, 32)),
    "Wheeled robot, dual, steering past an obstacle": (
        partial(problems.robot_and_disc, 0.25),
        "dual",
        WITH_DISC,
    ),
    "The same, with the obstacle right in its way": (
        partial(problems.robot_and_disc, 0.1),
        "dual",
        WITH_DISC,
    ),
    "Planar quadrotor, dual": (problems.planar_quadrotor, "dual", Figures(600_000, 32, 96)),
}


def _table(name, rows):
    text = ",\n".join("{" + ", ".join(f"{value:.9e}f" for value in row) + "}" for row in rows)
    return f"static const float {name}[STEPS][{rows.shape[1]}] = {{{text}}};\n"


def measure(make, objective, folder):
    problem, x0, cov0 = make()
    controller = sr.Controller(problem, x0, cov0, objective=objective, qp_solver="riccati")
    export = sr.export_c(controller, folder, "plant", precision="single")
    run, path = sr.simulate(controller, STEPS), np.atleast_2d(problem.x_ref)
    far = path[(np.arange(STEPS) + problem.horizon).clip(max=len(path) - 1)]
    tables = {"readings": run.y, "applied": run.u, "far_reference": far}
    (folder / "loop.h").write_text(f"#define STEPS {STEPS}\n" + "".join(_table(*t) for t in tables.items()))
    (folder / "main.c").write_text(REPLAY)
    firmware = folder / "plant.elf"
    sources = [f"-I{FIRMWARE}", folder / "main.c", folder / "plant.c", FIRMWARE / "board.c"]
    EXAMPLE["compile_for"](BOARD, sources, firmware)
    flash = EXAMPLE["sizes_of"](firmware)[0] - 4 * sum(table.size for table in tables.values())

    kind, data = (
        np.dtype([("us", "u4"), ("status", "u4"), ("stack", "u4"), ("u", "f4", run.u.shape[1:])]),
        b"",
    )
    with EXAMPLE["emulated"](firmware, BOARD) as port:
        port.write(b"g")
        until = time.monotonic() + 60
        while len(data) < STEPS * kind.itemsize:
            data += port.read(4096)
            if time.monotonic() > until:
                sys.exit(f"the firmware fell silent after {data[-40:]!r}")
    steps = np.frombuffer(data, kind)
    assert not (steps["status"] & (sr.Status.QP_FAILED | sr.Status.MODEL_NOT_FINITE)).any()
    assert np.median(abs(steps["u"] - run.u)) < 1e-3
    counts = 1000 * steps["us"]
    return Figures(
        counts.max(), export.ram_bytes / 1024, flash / 1024, np.median(counts), steps["stack"].max() / 1024
    )


def main():
    argparse.ArgumentParser(prog="python -m bench.boards", description=__doc__).parse_args()
    print("| | Instructions, median | Instructions, worst | Struct, KiB | Stack, KiB | Flash, KiB |")
    print("|---|---:|---:|---:|---:|---:|")
    for name, (make, objective, most) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            found = measure(make, objective, Path(folder))
        cells = (
            f"{found.median:,.0f} | {found.worst:,} (at most {most.worst:,})",
            f"{found.struct_kib:.1f} (at most {most.struct_kib}) | {found.stack_kib:.1f}",
            f"{found.flash_kib:.1f} (at most {most.flash_kib})",
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
