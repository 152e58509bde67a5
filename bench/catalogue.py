"""Every timed benchmark and its target, for the regression suite and the report alike."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bench import phases, rivals
from bench.loops import STEPS, closed_loop, state_loop
from bench.problems import LONG_HORIZON, SOLVERS
from bench.timing import FEW_ROUNDS, ROUNDS, against, measure, median_of

OTHER_PLANTS = {"cart_pole": "Cart-pole", "quadrotor": "Quadrotor", "chain": "Chain"}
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
        long_rounds = self.slow or self.group == "jacketed" or self.name.startswith(("tail", "dompc"))
        return FEW_ROUNDS if long_rounds else ROUNDS

    def run(self):
        """One batch of rounds, on a subject built afresh."""
        return measure(self.build(), self.rounds)


def _pair(subject, baseline):
    return lambda: against(subject(), baseline())


def _beside_g(group, name, title, subject, target=None, plant="reactor"):
    build = _pair(subject, partial(phases.g_sampler, plant))
    return Benchmark(group, name, title, build, target, recorded=True, slow=plant in SLOW_TO_BUILD)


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


def _phases():
    for kernel, title in (phases.SWEEP_PHASES | phases.FILTER_PHASES).items():
        yield _beside_g("phases", kernel, title, partial(phases.phase, kernel))
    for kernel, title in (("prepare_qp", "QP preparation"), ("solve_qp", "QP solve")):
        for solver in SOLVERS:
            subject = partial(phases.phase, kernel, solver)
            yield _beside_g("phases", f"{kernel}-{solver}", f"{title}, {solver}", subject)
    build = _pair(phases.empty_call, partial(phases.g_sampler, "reactor"))
    yield Benchmark("phases", "empty", "An empty kernel", build)


def _reactor():
    row = partial(_beside_g, "reactor")
    yield row("algorithm_1", "Algorithm 1", partial(phases.algorithm_1, "reactor"), 0.25)
    for solver, target in zip(SOLVERS, (0.45, 1.0), strict=True):
        yield row(f"step-{solver}", f"Whole step, {solver}", _step("reactor", solver), target)
    for solver, target in zip(SOLVERS, (0.06, None), strict=True):
        subject = _step("reactor", solver, feedback_only=True)
        yield row(f"feedback-{solver}", f"`feedback()` alone, {solver}", subject, target)
    for solver, target in zip(SOLVERS, (1.2, None), strict=True):
        subject = _sampler(_tightened_loop, solver)
        yield row(f"tightened-{solver}", f"Whole step, tightened bounds, {solver}", subject, target)
    for solver in SOLVERS:
        yield row(f"ordinary-{solver}", f"Ordinary MPC step, {solver}", _step("reactor", solver, "nominal"))


def _quotients():
    row = partial(Benchmark, "quotients")
    for solver, target in zip(SOLVERS, (None, 4), strict=True):
        build = _pair(_step("reactor", solver), _step("reactor", solver, "nominal"))
        yield row(f"learning-{solver}", f"Self-reflective over ordinary step, {solver}", build, target)
    for solver in SOLVERS:
        build = _pair(_step("traced", solver), _step("reactor", solver))
        yield row(f"traced-{solver}", f"Traced over hand-derived model, {solver}", build, 1.15)
    build = _pair(step_at_horizon("riccati", LONG_HORIZON), step_at_horizon("riccati", None))
    yield row("horizon", f"N = {LONG_HORIZON} over N = 20, riccati", build, 12)
    for solver in SOLVERS:
        yield row(f"tail-{solver}", f"99th percentile over median, {solver}", partial(_tail, solver), 2)
    for solver in SOLVERS:
        build = _pair(_step("reactor", solver), _sampler(rivals.casadi_loop))
        title = f"Self-reflective step, {solver}, over CasADi's ordinary step"
        yield row(f"casadi-{solver}", title, build, 1)


def _peers():
    def row(name, title, subject, slow=False):
        return Benchmark(
            "peers", name, title, _pair(subject, partial(phases.g_sampler, "reactor")), slow=slow
        )

    yield row("ours", "srmpc_nb, riccati, ordinary", _sampler(state_loop, "no_barrier", "riccati", "nominal"))
    yield row("casadi", "CasADi with DAQP, ordinary", _sampler(rivals.casadi_loop))
    yield row("dompc", "do-mpc, ordinary", _sampler(rivals.dompc_loop))
    yield row("ipopt", "IPOPT, self-reflective", _sampler(rivals.ipopt_loop), slow=True)


def _jacketed():
    for (objective, word), solver in itertools.product(OBJECTIVES.items(), SOLVERS):
        build = _pair(_sampler(rivals.jacketed_loop, solver, objective), _sampler(rivals.jacketed_dompc_loop))
        yield Benchmark("jacketed", f"{objective}-{solver}", f"srmpc_nb, {solver}, {word}", build, 1 / 50)


def _plants():
    for plant, label in OTHER_PLANTS.items():
        row = partial(_beside_g, "plants", plant=plant)
        yield row(f"{plant}-algorithm_1", f"{label}: Algorithm 1", partial(phases.algorithm_1, plant), 1)
        for solver in SOLVERS:
            subject = _step(plant, solver, "self-reflective", None, COSTLY_STEPS)
            yield row(f"{plant}-step-{solver}", f"{label}: whole step, {solver}", subject)


BENCHMARKS = [*_phases(), *_reactor(), *_quotients(), *_peers(), *_jacketed(), *_plants()]


def group_of(group):
    return [entry for entry in BENCHMARKS if entry.group == group]
