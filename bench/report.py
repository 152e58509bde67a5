"""Measure the suite, and rewrite the generated tables of docs/performance.md: python -m bench.report"""

import argparse
import re
from collections import Counter
from functools import partial
from pathlib import Path

from tqdm import tqdm

from bench import machine, resources, sweeps
from bench.catalogue import BENCHMARKS, OTHER_PLANTS, group_of
from bench.flops import count_operations
from bench.problems import SOLVERS, problem_named
from bench.verdict import complaints

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
KIB = 2**10
PLANTS = {"reactor": "Reactor"} | OTHER_PLANTS


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}".rstrip(".")


def _table(head, rows):
    lines = [head, ["---"] + ["---:"] * (len(head) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _target(value, target):
    if target is None:
        return ""
    return f"{target:g}, **missed**" if complaints(value, target=target) else f"{target:g}"


def _with_target(value, target):
    return figure(value) + ("" if target is None else f" (at most {_target(value, target)})")


def hardware():
    return "\n".join(f"- {name}: {value}" for name, value in machine.description().items())


def ratios(group):
    """Our short subjects suffer most from a noisy spell, so they get a second pass."""
    rows = []
    for entry in tqdm(group_of(group), group):
        result = min((entry.run() for _ in range(1 if entry.slow else 2)), key=lambda each: each.ratio)
        rows.append([entry.title, *map(figure, result), _target(result.ratio, entry.target)])
    times = ["Time, µs", "G, µs"] if group in ("reactor", "plants") else ["First, µs", "Second, µs"]
    return _table(["", *times, "Ratio", "At most"], rows)


def profile():
    peak_sampler, peak_operations = machine.peak_loop()
    peak, columns = peak_operations / min(peak_sampler() for _ in range(200)), {}
    for name in ("reactor", "quadrotor", "chain"):
        ws, times, counts = sweeps.workspace_at_yardstick(name), Counter(), Counter()
        for kernel, time in sweeps.kernel_times(name).items():
            times[sweeps.PARTS[kernel]] += time
            counts[sweeps.PARTS[kernel]] += count_operations(ws, [kernel]).total()
        columns[PLANTS[name]] = [
            f"{figure(times[part])} µs, {counts[part] / times[part] / peak:.0%}" for part in sorted(times)
        ]
    return _table(
        [f"Of {figure(peak / 1e3)} GFLOP/s", *columns], zip(sorted(times), *columns.values(), strict=True)
    )


def memory_and_construction():
    rows = []
    for name, title in tqdm(PLANTS.items(), "Cold compiles"):
        problem, (cold, warm) = problem_named(name), resources.constructor_seconds(name)
        limit = resources.MEMORY_TARGETS.get(name)
        rows.append(
            [
                title,
                f"{problem.model.nx}, {problem.model.nu}, {problem.horizon}",
                *(
                    _with_target(resources.controller_bytes(name, s) / KIB, limit and limit / KIB)
                    for s in SOLVERS
                ),
                _with_target(cold, resources.COLD_TARGETS_S.get(name)),
                _with_target(warm, resources.WARM_TARGETS_S.get(name)),
            ]
        )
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
