"""Instructions, RAM and flash of single-precision controllers on an emulated Cortex-M4F, with N = 10.

The chip closes a noisy loop in which the limits act.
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
BOARD, STEPS, SEEDS = "mps2-an386", 200, 3

MAIN = """
#include "board.h"
#include "plant.h"
static plant_t controller;
int main(void) {
    plant_real given[plant_NY + plant_NX], u[plant_NU];
    plant_init(&controller);
    for (int k = 0;; k++) {
        for (unsigned i = 0; i < sizeof given; i++) ((uint8_t *)given)[i] = board_read();
        uint32_t start = board_microseconds(), words[3];
        if (k) plant_feed(&controller, plant_X_REF, given + plant_NY);
        plant_prepare(&controller, 0);
        words[1] = plant_feedback(&controller, given, u);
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


def _fixed(make):
    """With `substeps` and `P_N` given, so that no step has to work them out."""

    def made():
        problem, *start = make(substeps=1)
        return problem.replace(P_N=problem.Q), *start

    return made


ORDINARY = {"objective": "nominal"}, Figures(40_000, 5, 32)
QUADROTOR = {"objective": "dual"}, Figures(600_000, 32, 96)
WITH_DISC = Figures(200_000, 14, 64)
BESIDE, IN_THE_WAY = (_fixed(partial(problems.robot_and_disc, offset)) for offset in (0.25, 0.1))
CASES = {
    "Wheeled robot, ordinary": (_fixed(problems.wheeled_robot), *ORDINARY),
    "The same, with `substeps` and `P_N` left out": (problems.wheeled_robot, *ORDINARY),
    "Wheeled robot, dual, steering past an obstacle": (BESIDE, {}, WITH_DISC),
    "The same, with the obstacle right in its way": (IN_THE_WAY, {}, WITH_DISC),
    "Planar quadrotor, dual": (_fixed(problems.planar_quadrotor), *QUADROTOR),
    "That with `substeps` and `P_N` left out": (problems.planar_quadrotor, *QUADROTOR),
}


def exchange(port, numbers, kind):
    port.write(np.float32(numbers).tobytes())
    data, until = b"", time.monotonic() + 30
    while len(data) < kind.itemsize:
        data += port.read(kind.itemsize - len(data))
        if time.monotonic() > until:
            sys.exit(f"the firmware fell silent after {data!r}")
    return np.frombuffer(data, kind)[0]


def _closed_loop(port, problem, x, seed):
    """The chip's report of each step."""
    kind = np.dtype([("us", "u4"), ("status", "u4"), ("stack", "u4"), ("u", "f4", problem.model.nu)])
    rng, steps = np.random.default_rng(seed), []
    for k in range(STEPS):
        y = rng.multivariate_normal(problem.C @ x, problem.V)
        steps.append(exchange(port, [*y, *problem.x_ref[k + problem.horizon]], kind))
        x = rng.multivariate_normal(problem.model.step(x, steps[-1]["u"]), problem.W)
    np.testing.assert_allclose(x[:2], problem.x_ref[STEPS, :2], atol=0.2)
    return steps


def measure(make, options, folder):
    problem, x0, cov0 = make()
    # The firmware feeds the reference, so the rest of it need not take flash.
    in_view = problem.replace(x_ref=problem.x_ref[: problem.horizon + 1])
    controller = sr.Controller(in_view, x0, cov0, qp_solver="riccati", **options)
    export = sr.export_c(controller, folder, "plant", precision="single")
    (folder / "main.c").write_text(MAIN)
    firmware, steps = folder / "plant.elf", []
    sources = [f"-I{FIRMWARE}", folder / "main.c", folder / "plant.c", FIRMWARE / "board.c"]
    EXAMPLE["compile_for"](BOARD, sources, firmware)
    for seed in range(SEEDS):
        with EXAMPLE["emulated"](firmware, BOARD) as port:
            steps += _closed_loop(port, problem, x0, seed)
    steps = np.array(steps)
    assert not (steps["status"] & sr.Status.FAULT).any()
    counts, flash = 1000 * steps["us"], EXAMPLE["sizes_of"](firmware)[0]
    return Figures(
        counts.max(), export.ram_bytes / 1024, flash / 1024, np.median(counts), steps["stack"].max() / 1024
    )


def main():
    argparse.ArgumentParser(prog="python -m bench.boards", description=__doc__).parse_args()
    print("| | Instructions, median | Instructions, worst | Struct, KiB | Stack, KiB | Flash, KiB |")
    print("|---|---:|---:|---:|---:|---:|")
    for name, (make, options, most) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            found = measure(make, options, Path(folder))
        cells = (
            f"{found.median:,.0f} | {found.worst:,} (at most {most.worst:,})",
            f"{found.struct_kib:.1f} (at most {most.struct_kib}) | {found.stack_kib:.1f}",
            f"{found.flash_kib:.1f} (at most {most.flash_kib})",
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
