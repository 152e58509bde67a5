"""Time the checkout beside a git revision, interleaved in one run.

A worker for each tree replays its own closed loop on the same noise, and the two take turns. Another's
readings would not do: with its loop open, a controller can amplify rounding without limit.
Ratios are the checkout's time over the revision's. The problems are the checkout's in both.
A revision with no dual objective runs its self-reflective one beside the checkout's dual.
"""

import argparse
import contextlib
import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.revision_worker import CONSTRUCTORS, LOOPS
from bench.turns import in_turns, median_and_tail

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "269aa44"
OBJECTIVES = {"ordinary": "nominal", "self-reflective": "self-reflective", "dual": "dual"}
STEP_CASES = {
    f"{name}/{word}/{solver}": (name, OBJECTIVES[word], solver)
    for name, word, solver in itertools.product(LOOPS, OBJECTIVES, ("riccati", "quadprog"))
}
CONSTRUCTOR_CASES = {f"{name}/constructor": name for name in CONSTRUCTORS}

_COLUMNS = f"{'checkout':>10}{'revision':>10}{'ratio':>7}"
STEP_HEADING = f"""
{"":40}{"Median, µs":^27}{"99%, µs":^27}{"Worst":>7}{"Memory":>7}{"Cost":>7}{"Limits":>8}{"Inputs":>8}
{"Whole step":40}{_COLUMNS * 2}{"ratio":>7}{"ratio":>7}{"ratio":>7}{"in play":>8}{"differ":>8}"""
CONSTRUCTOR_HEADING = f"\n{'Constructor, s':40}{_COLUMNS}{'over cold':>11}"


class Failure(Exception):
    """Told to the user in one line."""


def _git(repository, *arguments):
    return subprocess.run(["git", "-C", repository, *arguments], capture_output=True)


def export(revision, folder, repository=ROOT):
    """Write the revision's package into the folder, and return its commit."""
    found = _git(repository, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}")
    if found.returncode:
        detail = found.stderr.decode(errors="replace").strip()
        raise Failure(f"{revision!r} is not a commit of {repository}. {detail}".strip())
    commit = found.stdout.decode().strip()
    archive = _git(repository, "archive", "--format=zip", commit, "srmpc_nb")
    if archive.returncode:
        raise Failure(f"{revision!r} has no srmpc_nb: {archive.stderr.decode(errors='replace').strip()}")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    return commit


def selected(names, substrings):
    return [name for name in names if not substrings or any(part in name for part in substrings)]


class Remote:
    """Calls the methods of a `revision_worker.Worker` in another process."""

    def __init__(self, process, tree):
        self._process, self._tree = process, tree

    def __getattr__(self, method):
        return partial(self._call, method)

    def _call(self, *request):
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()
        answer = self._process.stdout.readline()
        if not answer:
            raise Failure(f"the worker for {self._tree} ended in {request[0]}(). Its own error is above")
        return json.loads(answer)


@contextlib.contextmanager
def worker_for(tree, **environment):
    # -P keeps the working directory off the path. Idle BLAS threads would spin in the other's turn.
    environment |= {"PYTHONPATH": os.pathsep.join(map(str, (tree, ROOT))), "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-P", "-m", "bench.revision_worker"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | environment) as process:
        try:
            worker = Remote(process, tree)
            if Path(home := worker.home()) != tree.resolve():
                raise Failure(f"the worker for {tree} imported the srmpc_nb in {home}")
            yield worker
        finally:
            process.kill()  # it may be in the middle of a compile


def _cells(ours, theirs, digits):
    return f"{ours:10.{digits}f}{theirs:10.{digits}f}{ours / theirs:7.2f}"


def step_row(name, times, memory, rehearsals):
    """Each argument has the checkout's, then the revision's."""
    medians, tails = np.transpose([median_and_tail(each) for each in times])
    ours, theirs = (np.array(each["inputs"]) for each in rehearsals)
    difference = abs(ours - theirs).max() / max(1, abs(theirs).max())
    worst = [each[1:].max() for each in times]  # the first step always finds cold caches
    row = f"{name:40}{_cells(*medians, 1)}{_cells(*tails, 1)}{worst[0] / worst[1]:7.2f}"
    row += f"{memory[0] / memory[1]:7.2f}{rehearsals[0]['cost'] / rehearsals[1]['cost']:7.3f}"
    row += f"{np.mean(rehearsals[1]['limits']):8.1f}{difference:8.0e}"
    # A flagged step may have left work out.
    for side, rehearsal in zip(("checkout", "revision"), rehearsals, strict=True):
        if flagged := np.count_nonzero(rehearsal["flags"]):
            row += f"  {side}: status {np.bitwise_or.reduce(rehearsal['flags'])} in {flagged} steps"
    return row


def time_steps(trees, names, sleeps):
    print(STEP_HEADING, flush=True)
    with worker_for(trees[0]) as ours, worker_for(trees[1]) as theirs:
        workers = ours, theirs
        for name in names:
            for worker in workers:
                worker.build(*STEP_CASES[name], sleeps)
            rehearsals = [worker.rehearse() for worker in workers]
            times = in_turns(workers, len(rehearsals[0]["flags"]))
            print(step_row(name, times, [worker.memory() for worker in workers], rehearsals), flush=True)


def time_constructors(trees, names):
    """Each in a new process. A tree's cache starts empty, and keeps what the stages before left."""
    print(CONSTRUCTOR_HEADING, flush=True)
    for name in map(CONSTRUCTOR_CASES.get, names):
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            seconds = {}
            for stage in CONSTRUCTORS[name][1]:
                seconds[stage] = []
                for tree, cache in zip(trees, (ours, theirs), strict=True):
                    with worker_for(tree, XDG_CACHE_HOME=cache) as worker:
                        seconds[stage].append(worker.construct(name, stage))
                    if not any(Path(cache).iterdir()):
                        raise Failure(f"{tree} did not use the empty cache, so its start was not cold")
                over_cold = seconds[stage][0] / seconds["cold"][1]
                print(f"{f'{name}, {stage}':40}{_cells(*seconds[stage], 2)}{over_cold:11.3f}", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.revision", description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, help="default: the last release, %(default)s")
    parser.add_argument(
        "-k", action="append", metavar="TEXT", help="only cases with this in their name; may be repeated"
    )
    parser.add_argument("--cold", action="store_true", help="also time constructors, which takes minutes")
    parser.add_argument(
        "--sleep", action="store_true", help="sleep before each step, and set a new reference in it"
    )
    parser.add_argument("--list", action="store_true", help="print the cases' names, and time nothing")
    options = parser.parse_args(arguments)
    steps = selected(STEP_CASES, options.k)
    constructors = selected(CONSTRUCTOR_CASES if options.cold else (), options.k)
    if not steps + constructors:
        parser.error(f"no case has {' or '.join(map(repr, options.k))} in its name. See --list and --cold")
    if options.list:
        print(*steps, *constructors, sep="\n")
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            print(f"The checkout beside {export(options.revision, folder)[:7]}")
            if steps:
                time_steps((ROOT, Path(folder)), steps, options.sleep)
            if constructors:
                time_constructors((ROOT, Path(folder)), constructors)
        except Failure as failure:
            parser.exit(1, f"{parser.prog}: {failure}\n")


if __name__ == "__main__":
    main()
