"""Every timed benchmark and its target, for the regression suite and the report alike."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bench import embedded, filters, in_use, problems, schedules, sweeps
from bench.loops import STEPS, Loop, closed_loop
from bench.problems import LONG_HORIZON, SOLVERS
from bench.timing import FEW_ROUNDS, ROUNDS, against, measure, median_of

SLOW_TO_BUILD = ("quadrotor", "chain")
OBJECTIVES = {"nominal": "ordinary", "self-reflective": "self-reflective"}
A_THIRD = (0.30, 0.40)
COSTLY_STEPS = 400  # a shorter loop for the large problems


@dataclass(frozen=True)
class Benchmark:
    """`build()` sets up, checks the results, and returns one round: a call that gives two times."""

    group: str
    name: str
    title: str
    build: Callable
    target: float | None = None  # the largest ratio allowed
    recorded: bool = False  # whether the ratio is held to the recorded one
    slow: bool = False  # whether it takes minutes to build

    @property
    def key(self):
        return f"{self.group}/{self.name}"

    @property
    def rounds(self):
        if self.group == "schedules":  # each is a whole closed loop
            return 5
        long_rounds = self.slow or self.name.startswith(("tail", "dompc", "sleeping", "reset"))
        return FEW_ROUNDS if long_rounds else ROUNDS

    def run(self):
        """One batch of rounds, on a subject built afresh."""
        return measure(self.build(), self.rounds)


def _pair(subject, baseline):
    return lambda: against(subject(), baseline())


def _beside_g(name, title, subject, target=None):
    return Benchmark("reactor", name, title, _pair(subject, sweeps.g_sampler), target, recorded=True)


def _sampler(loop, *arguments, **options):
    return lambda: median_of(loop(*arguments).durations(**options))


_step = partial(_sampler, closed_loop)


def step_at_horizon(solver, horizon):
    return _step("reactor", solver, "self-reflective", horizon, COSTLY_STEPS)


def _tightened_loop(solver):
    loop = closed_loop("tightened", solver)
    share = loop.share_on_bounds()
    assert A_THIRD[0] <= share <= A_THIRD[1], f"{share:.0%} of the plan sits on bounds, not a third"
    return loop


def _tail(solver):
    """A round is a whole replay, since the slow steps are those in which a bound comes into play."""
    durations = closed_loop("reactor", solver).durations()
    return lambda: tuple(np.percentile(list(itertools.islice(durations, STEPS)), [99, 50]) / 1e3)


def _reactor():
    row = _beside_g
    yield row("algorithm_1", "Algorithm 1", sweeps.algorithm_1, 0.25)
    for solver, target in {"riccati": 0.45, "quadprog": 1.0, "condensed": None}.items():
        yield row(f"step-{solver}", f"Whole step, {solver}", _step("reactor", solver), target)
    for solver, target in {"riccati": 0.06, "quadprog": None, "condensed": None}.items():
        subject = _step("reactor", solver, feedback_only=True)
        yield row(f"feedback-{solver}", f"`feedback()` alone, {solver}", subject, target)
    for solver, target in zip(SOLVERS, (1.2, None), strict=True):
        subject = _sampler(_tightened_loop, solver)
        yield row(f"tightened-{solver}", f"Whole step, tightened bounds, {solver}", subject, target)
    for solver in SOLVERS:
        yield row(f"ordinary-{solver}", f"Ordinary MPC step, {solver}", _step("reactor", solver, "nominal"))
    flags = "-O2 -march=native"
    yield row("c", f"Whole step of the exported C, `gcc {flags}`", partial(embedded.sampler, flags), 1)
    yield row(
        "wall",
        "Not the reactor but the wall: dual, 5 iterations",
        _sampler(lambda: Loop(problems.wall(), 20)),
        2.5,
    )


def _quotients():
    row = partial(Benchmark, "quotients")
    usual, ordinary, dual = (
        _step("reactor", "quadprog", name) for name in ("self-reflective", "nominal", "dual")
    )
    yield row("learning", "Self-reflective over ordinary step", _pair(usual, ordinary), 4)
    yield row("traced", "Traced over hand-derived model", _pair(_step("traced", "quadprog"), usual), 1.15)
    yield row("dual", "Dual over self-reflective step", _pair(dual, usual), 1)
    yield row("tail", "99th percentile over median", partial(_tail, "quadprog"), 2)


def _in_use():
    row, robot = partial(Benchmark, "use"), lambda *settings: partial(in_use.robot_sampler, *settings)
    for setter in ("set_reference", "set_params"):
        build = _pair(robot(setter, None, False), robot())
        yield row(setter, f"`{setter}` over the robot's ordinary step", build, 0.5)
        build = _pair(robot(setter, "lqr"), robot())
        yield row(f"{setter}-lqr", 'The same with `"lqr"` and the step after it, over a step', build, 3)
    build = _pair(partial(in_use.car_sampler, True), partial(in_use.car_sampler, False))
    yield row("reset", "`reset` over a step, on the race car under dual control", build, 300)
    hot = partial(in_use.looped_feedback_sampler, 0)
    build = _pair(in_use.looped_feedback_sampler, hot)
    yield row("sleeping", "`feedback` in a 100 Hz `RealTimeLoop`, over one that never sleeps", build, 3)
    build = _pair(partial(in_use.looped_feedback_sampler, wake_early=0), hot)
    yield row("sleeping-cold", "The same with `wake_early=0`", build)


def _filters():
    row, dual = partial(Benchmark, "filters"), partial(_sampler, filters.dual_loop)
    for name in ("room", "quadrotor"):
        title, slow = f"{name.title()}, dual: `adapt=True`", name in SLOW_TO_BUILD
        build = _pair(dual(name, True), dual(name, False))
        yield row(f"watching-{name}", f"{title} over `False`, on the true plant", build, 1.03, slow=slow)
        build = _pair(dual(name, True, True), dual(name, False))
        yield row(f"adapting-{name}", f"{title} over `False`, while it adapts", build, 1.25, slow=slow)
    for name in ("reactor", "jacketed_reactor", "quadrotor"):
        build = _pair(*(_sampler(filters.ordinary_loop, name, kind) for kind in ("moving-horizon", "ekf")))
        title = f"{name.capitalize().replace('_', ' ')}, ordinary: moving horizon over EKF"
        yield row(f"window-{name}", title, build, 2, slow=name in SLOW_TO_BUILD)
    ours = _sampler(filters.ordinary_loop, "jacketed_reactor", "moving-horizon")
    build = _pair(ours, lambda: median_of(filters.dompc_estimates()()))
    yield row("dompc-window", "That whole step of the jacketed reactor, over do-mpc's estimator alone", build)


def _schedules():
    row = partial(Benchmark, "schedules")
    for word, of in {"median": np.median, "worst": max}.items():

        def build(of=of):
            return lambda: tuple(map(of, schedules.beside_highs()()))

        yield row(f"house-{word}", f"The house's {word} step over HiGHS's", build, 0.1)
    for name, objective in itertools.product(("house", "tank"), ("nominal", "dual")):
        title = f"60 stages over 192, the {name}, {OBJECTIVES.get(objective, objective)}"
        yield row(f"stages-{name}-{objective}", title, partial(schedules.long_stages, name, objective), 0.5)


def _growth():
    row = partial(Benchmark, "growth")
    build = _pair(step_at_horizon("riccati", LONG_HORIZON), step_at_horizon("riccati", None))
    yield row("horizon", f"Reactor, N = {LONG_HORIZON} over N = 20", build, 12)
    build = _pair(*(_step(f"{rows}_rows", "riccati", "nominal") for rows in (80, 8)))
    yield row("rows", "Reactor, 80 rows in a stage over 8, ordinary", build, 12, slow=True)
    for objective, word in OBJECTIVES.items():
        build = _pair(
            *(_step(name, "riccati", objective, None, COSTLY_STEPS) for name in ("chain", "short_chain"))
        )
        yield row(f"states-{objective}", f"Chain, 30 states over 10, {word}", build, 27, slow=True)


BENCHMARKS = [
    *_reactor(),
    *_quotients(),
    *_in_use(),
    *_filters(),
    *_schedules(),
    *_growth(),
]


def group_of(group):
    return [entry for entry in BENCHMARKS if entry.group == group]
