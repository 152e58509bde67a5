"""Our whole steps over those of acados, fatrop and TinyMPC, each in the fastest set-up that is as good.

A peer that is not installed is skipped. It exits with 1 if a target is missed. The environment says where
the peers are: ACADOS_SOURCE_DIR, TINYMPC_DIR and FATROP_BLASFEO, which their modules in bench/peers describe.
"""

import argparse
import importlib
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from bench import compare_chip, contest, plants
from bench.peers import native
from bench.turns import in_turns

PEERS = {"acados": "acados", "tinympc": "TinyMPC", "fatrop": "fatrop"}
CHIP = "tinympc-m4f"

# The most that our ordinary and dual steps may take of acados' ordinary one, as (median, worst).
TARGETS = {
    "reactor": ((None, None), (0.3, None)),
    "cart_pole": ((None, None), (0.25, None)),
    "quadrotor": ((0.3, None), (0.9, 1)),
    "tight_masses": ((0.25, 0.5), (0.5, None)),
    "robot": ((None, 0.5), (None, 1)),
    "hanging_chain": ((0.35, None), (1, 1.2)),
    "stiff_joint": ((0.3, None), (0.5, None)),
    "stiff_joint_in_one_step": ((0.3, None), (0.5, None)),
}
NO_TARGETS = ((None, None),) * 2


def _figure(ratio):
    return f"{ratio:#.2g}" if ratio < 9.9 else f"{ratio:.0f}"


def _misses(ratios, targets):
    return [target is not None and ratio > target for ratio, target in zip(ratios, targets, strict=True)]


def _cells(ratios, targets):
    marked = zip(ratios, _misses(ratios, targets), strict=True)
    found = " / ".join(
        f"**{_figure(ratio)} missed**" if missed else _figure(ratio) for ratio, missed in marked
    )
    return found, " / ".join(str(target or "–") for target in targets) if any(targets) else ""


def _row(peer, name, task, targets, options):
    """Prints it, and returns whether its targets are met, and a note on the set-ups that won."""

    def report(rival):
        times = contest.median_and_worst([0, *rival.times[1:], *rival.times[-1:]]) / 1e3
        cost, crossing = rival.outcome
        figures = f"cost {cost / goal.cost:.4f}, crossing {crossing:.3f}, {times.round(1)} µs"
        print(f"  {figures}: {contest.described(rival.setup)}", file=sys.stderr, flush=True)

    objectives = ("nominal",) if task.filter == "none" else ("nominal", "dual")
    ours = [contest.Ours(task, objective) for objective in objectives]
    goal, title = ours[0].outcome, name.replace("_", " ").capitalize()
    record = native.cache_folder("finalists", peer.__name__, name).with_suffix(".json")
    if options.reuse and record.exists():
        tried = [contest.Rival(peer, task, setup) for setup in json.loads(record.read_text())]
    else:
        tried = contest.search(peer, task, goal, *[report] * options.verbose)
    rivals = contest.finalists(tried, goal)
    if not rivals:
        nearest = min(tried, key=lambda rival: rival.outcome.shortfall(goal)).outcome
        print(f"| {title} | not compared |{' |' * 7}", flush=True)
        return True, (
            f"- {title}: none of {len(tried)} set-ups is as good. The nearest costs "
            f"{nearest.cost / goal.cost:.3f} of ours, and crosses a limit by {nearest.crossing:.1%} "
            f"to our {goal.crossing:.1%}"
        )
    record.parent.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps([rival.setup for rival in rivals]))
    times = np.array([contest.median_and_worst(each) for each in in_turns([*ours, *rivals], task.steps)])
    our_times, their_times = np.split(times, [len(ours)])
    theirs, (usual, worst) = their_times.min(axis=0), (rivals[i] for i in their_times.argmin(axis=0))
    ratios, absent = our_times / theirs, [""] * (2 - len(ours))
    found, wanted = zip(*map(_cells, ratios, targets), strict=True)
    durations = (f"{median:,.1f} / {most:,.1f}" for median, most in (our_times[0], theirs))
    costs = (f"{side.outcome.cost / goal.cost:.3f}" for side in (usual, *ours[1:]))
    cells = title, *found, *absent, *wanted, *absent, *durations, *costs, *absent
    print(f"| {' | '.join(cells)} |", flush=True)
    note = f"- {title}, of {len(tried)} set-ups: {contest.described(usual.setup, worst.setup)}"
    return not np.any(list(map(_misses, ratios, targets))), note


def table(key, options):
    """Prints it, and returns whether its targets are met."""
    peer, title = importlib.import_module(f"bench.peers.{key}"), PEERS[key]
    if reason := peer.missing():
        print(f"\n{title} is skipped: {reason}.", flush=True)
        return True
    tasks = plants.LINEAR_TASKS if key == "tinympc" else plants.TASKS
    if not (names := [name for name in tasks if name in (options.plant or tasks)]):
        return True
    print(f"\nWhole steps over {title}, as median / worst. Costs are over that of our ordinary loop.\n")
    print(
        "| Plant | Ordinary | Dual | Target: ordinary | Target: dual | "
        f"Ordinary, µs | {title}, µs | Cost: {title} | Cost: dual |\n|{'---|' * 9}"
    )
    rows = [
        _row(peer, name, tasks[name](), TARGETS[name] if key == "acados" else NO_TARGETS, options)
        for name in names
    ]
    print("", *(note for _, note in rows), sep="\n", flush=True)
    return all(met for met, _ in rows)


def _apart(function, *arguments):
    """acados and CasADi each bring a BLASFEO of the same name, and a process would load only the first."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.compare", description=__doc__)
    choices = [*PEERS, CHIP]
    parser.add_argument("--peer", action="append", choices=choices, help="default: all")
    names = [*plants.TASKS, *plants.LINEAR_TASKS]
    parser.add_argument("--plant", action="append", choices=names, help="default: all")
    parser.add_argument("--verbose", action="store_true", help="show every set-up that is tried")
    parser.add_argument("--reuse", action="store_true", help="try only the last search's best set-ups")
    options = parser.parse_args()
    met = [
        compare_chip.table(options.plant) if key == CHIP else _apart(table, key, options)
        for key in options.peer or choices
    ]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
