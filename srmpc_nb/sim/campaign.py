"""Several controllers over many seeds, with common noise."""

import contextlib
import copy
import functools
import numbers
import pickle
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import PREPARED
from ..model import checks
from ..model.checks import Floats
from ..model.signature import flat
from ..model.stage_function import StageFunction
from ..problem.constraint import SETTABLE
from ..problem.filtering import require_filter
from ..problem.lowering import constraint_rows
from ..runtime.controller import Controller
from ..runtime.status import Status
from .closed_loop import close_loop
from .comparison import Comparison
from .crossings import crossings, limit_shares
from .prior import Prior, widest
from .run import Run
from .simulator import Simulator
from .statistics import StepTimes
from .truth import Luck, Plant, Truth, checked_plant
from .workers import results_in_order

_COST_TERMS = (
    "Q",
    "R",
    "R_du",
    "x_ref",
    "u_ref",
    "x_min",
    "x_max",
    "x_penalty",
    "output_weight",
    "output_ref",
)


class _Summary(NamedTuple):
    """All that a worker sends back of a run."""

    cost: float
    flags: dict[Status, int]
    step_us: list[float]  # median, 99th percentile, worst
    beyond: dict[str, Floats]  # for each side of each limit, the samples in which the plant crossed it
    samples: int
    switches: dict[str, int]
    state_known: bool


def compare(
    controllers: Mapping[str, Controller],
    steps: int,
    *,
    seeds: int | Iterable[int] = 20,
    noise: str = "gaussian",
    true_x0: ArrayLike | None = None,
    plant: Plant = None,
    plant_forecast: Mapping[str, ArrayLike] | None = None,
    from_prior: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Simulate several controllers on the same random seeds, and return a `Comparison`.

    `controllers` maps names to controllers. Each run uses a copy, from the controller's present state.

    Each seed draws its true start and learnt parameters from the prior, the same for all controllers.
    `seeds` is a count or the seeds themselves. The runs go to `workers` new processes, by default one for
    each core; with 1 they stay in this process. They go to `executor` instead if one is given, and `workers`
    then says how many it has. The first controller is the baseline of the paired differences.
    """
    import cloudpickle  # it also carries functions that the user's script defines
    from tqdm.auto import tqdm

    _check_controllers(controllers)
    for controller in controllers.values():
        require_filter(controller.filter, "a simulation")
    steps, chosen = checks.whole_number("steps", steps, 1), _seeds(seeds)
    workers = None if workers is None else checks.whole_number("workers", workers, 1)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    plant = checked_plant(plant)
    options: dict[str, Any] = {"true_x0": true_x0, "plant": plant, "plant_forecast": plant_forecast}
    leader = _leader(controllers, options)
    _try_one_step(controllers, noise, options, leader)
    options["from_prior"] = checks.truth_value("from_prior", from_prior)
    prior = widest([Prior.of(_prepared(controller)) for controller in controllers.values()])

    jobs = [cloudpickle.dumps((each, steps, noise, prior, options, leader)) for each in controllers.values()]
    calls, count = ((job, seed) for seed in chosen for job in jobs), len(jobs) * len(chosen)
    costs, step_us = np.empty((len(jobs), len(chosen))), np.empty((len(jobs), len(chosen), 3))
    flags: list[Counter[Status]] = [Counter() for _ in jobs]
    beyond: list[dict[str, Any]] = [{} for _ in jobs]
    lengths, state_known = np.zeros(costs.shape, np.int64), np.ones(len(jobs), bool)
    switches: list[Counter[str]] = [Counter() for _ in jobs]
    with (
        contextlib.closing(results_in_order(_summarise, calls, count, workers, executor)) as summaries,
        tqdm(total=count, unit="run", disable=not progress) as bar,
    ):
        for index, summary in enumerate(summaries):
            column, row = divmod(index, len(jobs))
            costs[row, column], step_us[row, column] = summary.cost, summary.step_us
            flags[row].update(summary.flags)
            beyond[row] = {name: beyond[row].get(name, 0) + counts for name, counts in summary.beyond.items()}
            lengths[row, column] = summary.samples
            state_known[row] &= summary.state_known
            switches[row].update(summary.switches)
            bar.update()
    times = [StepTimes._make([*np.median(runs, axis=0)[:2].tolist(), float(runs.max())]) for runs in step_us]
    return Comparison(
        steps=steps,
        seeds=chosen,
        costs=dict(zip(controllers, costs, strict=True)),
        flags={name: dict(sorted(raised.items())) for name, raised in zip(controllers, flags, strict=True)},
        step_times=dict(zip(controllers, times, strict=True)),
        switches={
            name: {each: count / len(chosen) for each, count in counts.items()}
            for name, counts in zip(controllers, switches, strict=True)
        },
        priced=any(controller.problem._is_priced for controller in controllers.values()),
        limits={
            name: limit_shares(controller.problem, counts, int(runs.sum()))
            for (name, controller), counts, runs in zip(controllers.items(), beyond, lengths, strict=True)
        },
        lengths=dict(zip(controllers, lengths, strict=True)),
        inferred=tuple(name for name, known in zip(controllers, state_known, strict=True) if not known),
    )


def _prepared(controller: Controller) -> Controller:
    twin = copy.copy(controller)
    if twin._ws.phase != PREPARED:
        twin.prepare()
    return twin


@functools.lru_cache(maxsize=16)
def _unpacked(job: bytes) -> Any:
    """Kept, so that a worker differentiates a model once and not for each seed."""
    return pickle.loads(job)


def _leader(controllers: Mapping[str, Controller], options: dict[str, Any]) -> Controller | None:
    """The controller that says where a plant starts, if each would expect it in other terms."""
    if isinstance(options["plant"], Simulator | None) or options["true_x0"] is not None:
        return None
    alike = [
        each
        for each in controllers.values()
        if Truth(each, options["plant"], options["plant_forecast"]).aligned
    ]
    return None if len(alike) == len(controllers) else (alike or list(controllers.values()))[0]


def _true_x0(run: Run) -> Floats:
    return np.array([rows[0] for rows in run.plant.values()]) if run.plant else run.x[0]


def _run(
    controller: Controller,
    steps: int,
    luck: Luck,
    prior: Prior | None,
    options: dict[str, Any],
    leader: Controller | None,
) -> Run:
    if isinstance(options["plant"], Simulator):  # runs in several threads would share it
        options = options | {"plant": copy.deepcopy(options["plant"])}
    if leader is not None:
        options = options | {"true_x0": _true_x0(close_loop(copy.copy(leader), 1, luck, prior, **options))}
    # A shallow copy has its own workspace, and shares only the immutable problem.
    return close_loop(copy.copy(controller), steps, luck, prior, **options)


def _summarise(job: bytes, seed: int) -> _Summary:
    controller, steps, noise, prior, options, leader = _unpacked(job)
    run = _run(controller, steps, Luck(seed, noise), prior, options, leader)
    return _Summary(
        run.mean_cost,
        run.flags,
        np.percentile(run.step_us, [50, 99, 100]).tolist(),
        crossings(run),
        len(run.x),
        run.switches,
        run.state_known,
    )


def _check_controllers(controllers: Any) -> None:
    if not isinstance(controllers, Mapping):
        raise TypeError(f"controllers must map names to Controller objects, got {controllers!r}")
    if not controllers:
        raise ValueError("controllers must hold at least one Controller")
    for name, controller in controllers.items():
        if not isinstance(name, str) or not isinstance(controller, Controller):
            raise TypeError(f"controllers must map names to Controller objects, got {name!r}: {controller!r}")


def _seeds(seeds: Any) -> tuple[int, ...]:
    if isinstance(seeds, numbers.Number) or not isinstance(seeds, Iterable):
        return tuple(range(checks.whole_number("seeds", seeds, 1)))
    chosen = tuple(checks.whole_number("each of seeds", seed, 0) for seed in seeds)
    if not chosen:
        raise ValueError("seeds must hold at least one seed")
    seed, times = Counter(chosen).most_common(1)[0]
    if times > 1:
        raise ValueError(f"seeds must differ, or the intervals are too narrow: {seed} comes {times} times")
    return chosen


def _probed(term: Any) -> Any:
    """A function is known by its values at some point."""
    if not isinstance(term, StageFunction):
        return term
    sizes = term.signature.nx, term.signature.nu, term.signature.n_params
    return np.nan_to_num(term.rows(*(np.linspace(0.7, 1.3, size)[None] for size in sizes))[0])


def _try_one_step(
    controllers: Mapping[str, Controller], noise: str, options: dict[str, Any], leader: Controller | None
) -> None:
    """Refuse bad options and fill the compile cache before a worker starts, and warn of an unfair contest."""
    conditions = {}
    for name, controller in controllers.items():
        try:
            run = _run(controller, 1, Luck.checked(0, noise), None, options | {"from_prior": False}, leader)
        except (TypeError, ValueError) as error:
            error.add_note(f"while simulating the controller {name!r}")
            raise
        problem = controller.problem
        truth = Truth(controller, options["plant"], options["plant_forecast"])
        modelled = {
            "the starting state": _true_x0(run),
            "the true params": flat(truth.model._params),
            "the true W": _probed(truth.W),
        }
        conditions[name] = {
            **(modelled if truth.simulator is None else {}),
            "the true V": _probed(truth.V),
            **{term: _probed(getattr(problem, term)) for term in ("cost", "outputs")},
            "switch_cost": sum(each.switch_cost for each in problem.discrete.values()),
            "constraints": np.hstack([[], *(_probed(each._traced) for each in problem.constraints)]),
            "the constraints' limits": [
                constraint_rows(problem, field) for field in SETTABLE if field != "risk"
            ],
            **{term: getattr(problem, term) for term in _COST_TERMS},
        }
    (baseline, expected), *others = conditions.items()
    for name, found in others:
        different = [what for what in expected if not np.array_equal(found[what], expected[what])]
        if different:
            warnings.warn(
                f"{name!r} and {baseline!r} differ in {', '.join(different)}, so their costs may not be "
                "comparable. Each is scored by its own problem; plant= and true_x0= give them one plant.",
                stacklevel=3,
            )
