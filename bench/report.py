"""Measure the suite, and rewrite the generated tables of docs/performance.md: python -m bench.report"""

import argparse
import re
from collections import Counter
from functools import partial
from pathlib import Path

from tqdm import tqdm

from bench import machine, parts, resources
from bench.catalogue import BENCHMARKS, group_of
from bench.flops import count_operations
from bench.problems import SOLVERS, problem_named

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
KIB = 2**10
PLANTS = {"reactor": "Reactor", "cart_pole": "Cart-pole", "quadrotor": "Quadrotor", "chain": "Chain"}

# A subject's time is printed once. These comparisons time one again, as their first (0) or second (1).
REPEATED = {
    "quotients/learning": (0, 1),
    "quotients/traced": (0, 1),
    "quotients/dual": (1,),
    "quotients/tail": (1,),
    "growth/horizon": (1,),
    "growth/states-self-reflective": (0,),
    "use/set_reference-lqr": (1,),
    "use/set_params": (1,),
    "use/set_params-lqr": (1,),
    "use/sleeping-cold": (1,),
    "filters/watching-room": (0,),
    "filters/adapting-room": (0, 1),
    "filters/watching-quadrotor": (0,),
    "filters/adapting-quadrotor": (0, 1),
    "filters/window-reactor": (1,),
    "filters/dompc-window": (0,),
}


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def _table(head, rows):
    lines = [head, ["---"] + ["---:"] * (len(head) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def hardware():
    return "\n".join(f"- {name}: {value}" for name, value in machine.description().items())


def ratio_table(group, results):
    """`results` has the first time, the second and their ratio, for each benchmark of the group."""
    beside_g, rows = group == "reactor", []
    for entry, (*times, ratio) in zip(group_of(group), results, strict=True):
        cells = ["" if i in REPEATED.get(entry.key, ()) else figure(time) for i, time in enumerate(times)]
        rows.append([entry.title, *cells[: 1 if beside_g else 2], figure(ratio)])
    head = ["Time, µs", "Ratio to G"] if beside_g else ["First, µs", "Second, µs", "Ratio"]
    return _table(["", *head], rows)


def ratios(group):
    """Our short subjects suffer most from a noisy spell, so they get a second pass."""
    results = [
        min((entry.run() for _ in range(1 if entry.slow else 2)), key=lambda each: each.ratio)
        for entry in tqdm(group_of(group), group)
    ]
    return ratio_table(group, results)


def profile():
    peak_sampler, peak_operations = machine.peak_loop()
    peak, columns = peak_operations / min(peak_sampler() for _ in range(200)), {}
    for name in ("reactor", "quadrotor", "hanging_chain"):
        ws, times, counts = parts.workspace(name), Counter(), Counter()
        for kernel, time in parts.kernel_times(name).items():
            times[parts.KERNELS[kernel]] += time
            counts[parts.KERNELS[kernel]] += count_operations(
                ws, kernel, *parts.arguments_of(ws, kernel)
            ).total()
        columns[name.replace("_", " ").capitalize()] = [
            f"{figure(time)} µs, {figure(counts[part] / 1e3)}, {counts[part] / time / peak:.0%}"
            for part, time in times.items()
        ]
    return _table([f"Of {figure(peak / 1e3)} GFLOP/s", *columns], zip(times, *columns.values(), strict=True))


def memory_and_construction():
    rows = []
    for name, title in tqdm(PLANTS.items(), "Cold compiles"):
        problem, (cold, warm) = problem_named(name), resources.constructor_seconds(name)
        sizes = f"{problem.model.nx}, {problem.model.nu}, {problem.horizon}"
        kib = [resources.controller_bytes(name, solver) / KIB for solver in SOLVERS]
        rows.append([title, sizes, *map(figure, [*kib, cold, warm])])
    memory = [f"Memory, {solver}, KiB" for solver in SOLVERS]
    return _table(["", "States, inputs, N", *memory, "Cold constructor, s", "Warm constructor, s"], rows)


def main():
    tables = {entry.group: partial(ratios, entry.group) for entry in BENCHMARKS}
    tables |= {"machine": hardware, "profile": profile, "resources": memory_and_construction}
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("--table", action="append", choices=tables, help="default: all")
    for name in parser.parse_args().table or tables:
        start, end, content = f"<!-- {name} -->", f"<!-- /{name} -->", tables[name]()
        before, after = re.split(f"{start}.*?{end}", PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)
        PAGE.write_text(f"{before}{start}\n{content}\n{end}{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
