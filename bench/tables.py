"""The Markdown tables of docs/performance.md."""

import numpy as np
from tqdm import tqdm

from bench import machine, phases, resources, rivals
from bench.catalogue import OTHER_PLANTS, group_of
from bench.flops import count_operations
from bench.loops import closed_loop
from bench.problems import LONG_HORIZON, SOLVERS, problem_named
from bench.timing import against, measure
from bench.verdict import complaints

KIB = 2**10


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


def _ratios(group, results, head):
    entries = group_of(group)
    rows = [[e.title, *map(figure, results[e.key]), _target(results[e.key].ratio, e.target)] for e in entries]
    columns = None if any(entry.target for entry in entries) else -1
    return _table([*head, "At most"][:columns], [row[:columns] for row in rows])


def beside_g(group, results):
    return _ratios(group, results, ["", "Time, µs", "G, µs", "Ratio to G"])


def quotients(results):
    return _ratios("quotients", results, ["", "First, µs", "Second, µs", "Ratio"])


def workload():
    rows = []
    for name, title in (("reactor", "Reactor"), ("tightened", "Reactor, tightened bounds")):
        loop = closed_loop(name, "quadprog")
        rows.append([title, f"{loop.share_on_bounds():.1%}", f"{loop.quadprog_calls().mean():.1%}"])
    return _table(["", "Planned inputs on a bound", "Steps that call quadprog"], rows)


def arithmetic():
    counts = count_operations(phases.workspace_at_yardstick("reactor"), phases.ALGORITHM_1)
    peak_sampler, peak_operations = machine.peak_loop()
    result = measure(against(phases.algorithm_1("reactor"), peak_sampler))
    rows = [
        ["Additions and subtractions", f"{counts['additions']:,}"],
        ["Multiplications", f"{counts['multiplications']:,}"],
        ["Divisions and other functions", f"{counts['others']:,}"],
        ["All operations", f"{counts.total():,}"],
        ["Time, µs", figure(result.us)],
        ["Rate, GFLOP/s", figure(counts.total() / result.us / 1e3)],
        ["Peak of one core, GFLOP/s", figure(peak_operations / result.baseline_us / 1e3)],
        ["Share of the peak", f"{counts.total() / peak_operations / result.ratio:.1%}"],
    ]
    return _table(["Algorithm 1 on the reactor", ""], rows)


def stalls():
    share = f"{rivals.ipopt_loop().share_stalled():.1%}"
    return _table(["IPOPT, self-reflective", ""], [["Samples that end at the iteration limit", share]])


def jacketed(results):
    entries, their_cost = group_of("jacketed"), rivals.jacketed_dompc_loop().cost
    their_time = np.median([results[entry.key].baseline_us for entry in entries])
    rows = [["do-mpc, ordinary", figure(their_time), "", figure(their_cost), ""]]
    for entry in entries:
        objective, solver = entry.name.rsplit("-", 1)
        result, cost = results[entry.key], rivals.jacketed_loop(solver, objective).cost
        difference = f"{cost / their_cost - 1:+.1%}"
        rows.append([entry.title, figure(result.us), figure(1 / result.ratio), figure(cost), difference])
    return _table(["", "Step, µs", "Times faster", "Mean stage cost", "Cost against do-mpc"], rows)


def horizons(growth):
    sizes = {
        (solver, horizon): resources.controller_bytes("reactor", solver, horizon)
        for solver, by_horizon in growth.items()
        for horizon in by_horizon
    }
    rows = [
        [
            str(horizon),
            *(figure(growth[solver][horizon].us) for solver in SOLVERS),
            *(figure(sizes[solver, horizon] / KIB) for solver in SOLVERS),
        ]
        for horizon in growth["riccati"]
    ]
    ratio = sizes["riccati", LONG_HORIZON] / sizes["riccati", 20]
    rows.append([f"{LONG_HORIZON} over 20", "", "", _with_target(ratio, resources.MEMORY_GROWTH_TARGET), ""])
    head = [
        f"{what}, {solver}, {unit}"
        for what, unit in (("Step", "µs"), ("Memory", "KiB"))
        for solver in SOLVERS
    ]
    return _table(["N", *head], rows)


def latency(latencies):
    rows = [
        [solver, f"{len(times):,}", *map(figure, np.percentile(times, [50, 99, 99.9, 100]))]
        for solver, times in latencies.items()
    ]
    return _table(["", "Steps", "Median, µs", "99%, µs", "99.9%, µs", "Worst, µs"], rows)


def memory_and_construction():
    rows = []
    for name, title in tqdm(({"reactor": "Reactor"} | OTHER_PLANTS).items(), "Cold compiles"):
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
