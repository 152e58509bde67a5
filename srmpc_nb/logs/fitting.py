"""Parameters, starting states and noise from logs."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.checks import Floats
from ..problem.problem import Problem
from ..problem.start import check_hand_derived, check_noise
from ..sim.tables import format_table
from . import glitches, plots
from .glitches import Glitch
from .log import Log
from .misfit import Misfit
from .pieces import for_logs, pieces_of
from .search import Found, Search
from .strategy import best_fit
from .uncertainty import standard_errors
from .unseen import with_idle_guesses, without_runaways

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDS = 5  # of fitting, each without the glitches that the last one showed
_SUBSTEPS_AT_A_GUESS = 64  # a wild one must not slow the whole search


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Print it for a table."""

    problem: Problem  #: The problem with the fitted parameters and, by "prediction", W and V.
    params: dict[str, Any]  #: The fitted values, by name.
    std: dict[str, Any]  #: Their standard errors, which are infinite if they are not identifiable.
    x0: Floats  #: The fitted initial state, with a row for each log if a list was given.
    rms: Floats  #: The root mean square error of the free run, for each reading.
    converged: bool  #: Whether the search ended at a minimum.
    indistinct: tuple[tuple[str, ...], ...]  #: Groups of parameters that the logs cannot tell apart.
    glitches: tuple[Glitch, ...]  #: The outliers that were left out.
    _logs: list[Log] = field(repr=False)
    _free_runs: list[Floats] = field(repr=False)
    _fitted_noise: bool = field(repr=False)

    def plot(self) -> "Figure":
        """The readings beside the model's free run, and the inputs. Needs the plot extra."""
        return plots.plot_fit(self._logs, self._free_runs, self.problem.model.input_names)

    def __repr__(self) -> str:
        model = self.problem.model
        columns = (np.hstack([[], *values.values()]) for values in (self.params, self.std))
        rows = [
            [name, f"{value:.6g}", f"{std:.2g}"]
            for name, value, std in zip(model._signature.labels(self.params), *columns, strict=True)
        ]
        readings = [f"reading {i}" for i in range(len(self.rms))]
        for letter, names in (("W", model.state_names), ("V", readings)) if self._fitted_noise else ():
            if not callable(noise := getattr(self.problem, letter)):
                rows += [
                    [f"{letter}, {name}", f"{value:.3g}", ""]
                    for name, value in zip(names, np.diag(noise), strict=True)
                ]
        rows += [
            [f"free run's rms error, {name}", f"{value:.3g}", ""]
            for name, value in zip(readings, self.rms, strict=True)
        ]
        notes = [*map(_cannot_tell, self.indistinct), *["The fit did not converge."] * (not self.converged)]
        if self.glitches:
            shown = [f"{each.value:.6g} at t = {each.t:.12g}" for each in self.glitches[:3]]
            more = ", and so on" * (len(self.glitches) > 3)
            notes.append(f"Glitches that were left out: {len(self.glitches)} ({', '.join(shown)}{more}).")
        return "\n".join([format_table([["", "value", "standard error"], *rows]), *notes])


def _cannot_tell(group: tuple[str, ...]) -> str:
    if len(group) == 1:
        return f"The logs do not determine {group[0]}."
    return f"The logs cannot tell {', '.join(group[:-1])} and {group[-1]} apart."


def _bounds(problem: Problem, params: Any) -> dict[str, tuple[Floats, Floats]]:
    """For each name, with those of its `Estimate`."""
    names = [params] if isinstance(params, str) else list(params) if isinstance(params, Iterable) else [None]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"params must be names, or map names to (lower, upper), got {params!r}")
    values, found = problem.model.params, {}
    for name in names:
        if name not in values:
            raise ValueError(f"params names {name!r}, but the model's params are {list(values)}")
        if name in problem.forecast:
            raise ValueError(f"{name!r} is measured in the log, so it cannot be fitted")
        pair = params[name] if isinstance(params, Mapping) and params[name] is not None else (None, None)
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise TypeError(f"params[{name!r}] must be (lower, upper), got {pair!r}")
        labels = tuple(problem.model._signature.labels([name]))
        lower, upper = checks.bounds(f"params[{name!r}]: its _", pair[0], pair[1], labels)
        if learnt := problem.estimate.get(name):
            lower, upper = (ends.clip(learnt.lower, learnt.upper) for ends in (lower, upper))
        found[name] = lower, upper
    return found


def _starts(x0: ArrayLike, logs: int, nx: int) -> Floats:
    array = checks.floats("x0", x0)
    return array if array.shape == (logs, nx) else np.tile(checks.vector("x0", array, nx), (logs, 1))


def _by_log(logs: list[Log], parts: list[list[slice]], values: Iterator[Any]) -> list[Floats]:
    """Arrays like the readings, from the values of one part after another, with NaN between the parts."""
    found = [np.full(log.y.shape, np.nan) for log in logs]
    for array, own in zip(found, parts, strict=True):
        for rows in own:
            array[rows] = next(values)
    return found


def _best_fit(misfit: Misfit, bounds: Any, starts: Floats, filtering: bool) -> tuple[Search, Found, Any]:
    """Also returns the parameters that ran away."""
    guess = misfit.guess(starts)
    lower, upper = np.full((2, len(guess)), [[-np.inf], [np.inf]])
    lower[misfit.params], upper[misfit.params] = (
        np.hstack([[], *(b[end] for b in bounds.values())]) for end in (0, 1)
    )
    lower[misfit.noise] = 0
    search, guess = Search(misfit, lower, upper, filtering), guess.clip(lower, upper)
    misfit.raise_substeps(guess, filtering, _SUBSTEPS_AT_A_GUESS)
    found = best_fit(search, guess)
    while found.value < math.inf and misfit.raise_substeps(found.unknowns, filtering):
        found = best_fit(search, found.unknowns)
    found, runaways = without_runaways(search, found)
    return search, found if found.value == math.inf else with_idle_guesses(search, found, guess), runaways


def fit(
    problem: Problem,
    logs: Log | Sequence[Log],
    *,
    params: Iterable[str] | Mapping[str, Any],
    x0: ArrayLike,
    method: str = "prediction",
    progress: bool = True,
) -> Fit:
    """Estimate parameters, initial states and noise from one log or several, and return a `Fit`.

    `params` lists the parameters to fit, or maps their names to `(lower, upper)`. The problem's values are
    the initial guess. `x0` is the guess of the initial state, for all logs or with a row for each.

    The method "prediction" is maximum likelihood through the filter, and also fits the variances in W and V
    that are not 0. "simulation" is least squares on the free run, and needs a stable plant. Both leave out
    outliers. See docs/logs.md.
    """
    from tqdm.auto import tqdm

    if not isinstance(method, str) or method not in ("prediction", "simulation"):
        raise ValueError(f'method must be "prediction" or "simulation", got {method!r}')
    listed = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not listed:
        raise ValueError("logs must hold at least one Log")
    logged, filtering = for_logs(problem, listed), method == "prediction"  # type: ignore[arg-type]
    model, given = logged.model, [log for log in listed if isinstance(log, Log)]
    model._equations.require_traced("fit")
    bounds, starts = _bounds(logged, params), _starts(x0, len(given), model.nx)
    check_noise(logged, starts[0], given[0].u[0], logged._reference_at(0)[2])
    # What an unknown input did is not known either, so each part after one has a first state of its own.
    parts = [[rows for rows, _ in pieces_of(logged, log).known_parts()] for log in given]
    if not all(parts):
        raise ValueError(f"log {parts.index([])} has no row whose inputs are known")
    sizes = list(map(len, parts))
    starts, used = starts.repeat(sizes, axis=0), _by_log(given, parts, itertools.repeat(0))
    given = list(map(glitches.without, given, map(np.isnan, used)))
    if all(np.isnan(log.y).all() for log in given):
        raise ValueError("the logs have no readings")

    with (
        np.errstate(all="ignore"),
        tqdm(desc="Fitting", unit=" passes", delay=2, disable=not progress) as bar,
    ):
        as_given, masks = given, [glitches.overloads_in(log) for log in given]
        for last in np.arange(_ROUNDS) == _ROUNDS - 1:
            given = list(map(glitches.without, as_given, masks))
            pieces = [part for log in given for _, part in pieces_of(logged, log).known_parts()]
            misfit = Misfit(logged, list(bounds), pieces, bar.update)
            check_hand_derived(logged, misfit.layout, starts[0])
            search, found, runaways = _best_fit(misfit, bounds, starts, filtering)
            # A glitch may have thrown the filter out of the model's domain. Then go by its neighbours.
            errors = misfit.errors(found.unknowns, filtering) if found.value < math.inf else []
            expected = _by_log(given, parts, (each for each, _ in errors)) if errors else used
            revised = list(map(glitches.glitches_in, as_given, expected))
            if last or all(map(np.array_equal, masks, revised)):
                break
            masks = revised
        if not errors:
            raise ValueError(
                "the model is not finite along the log at the first guess, and no guess around it fits. "
                'Check x0, the parameters and substeps. An unstable plant needs method="prediction"'
            )
        runs = misfit.errors(found.unknowns, False) if filtering else errors
        free_runs, misses = (_by_log(given, parts, iter(each)) for each in zip(*runs, strict=True))
        free = np.setdiff1d(search.everything, runaways)
        std, groups = standard_errors(misfit, found.unknowns, free, filtering, [each for _, each in errors])
        std[runaways], groups = np.inf, groups + [[i] for i in runaways]
        squares = np.concatenate(
            [np.where(np.isnan(log.y), 0, miss**2) for log, miss in zip(given, misses, strict=True)]
        )
        rms = np.sqrt(
            np.where(np.isnan(squares), np.inf, squares).sum(axis=0)
            / sum((~np.isnan(log.y)).sum(axis=0) for log in given)
        )

    labels, split = model._signature.labels(bounds), model._signature.split
    indistinct = tuple(tuple(labels[i] for i in group) for group in groups)
    for group in indistinct:
        warnings.warn(f"{_cannot_tell(group)} Fit fewer parameters, or log a richer test", stacklevel=2)
    values, changes = split(bounds, found.unknowns[misfit.params]), {}
    if filtering:
        changes = {
            name: noise for name, noise in zip("WV", misfit.noises(found.unknowns), strict=True) if noise.size
        }
    starts = found.unknowns[misfit.starts[np.cumsum(sizes) - sizes]]
    return Fit(
        problem.replace(model=model.with_params(values), **changes),
        values,
        split(bounds, std),
        starts[0] if isinstance(logs, Log) else starts,
        rms,
        found.converged,
        indistinct,
        glitches.listed_glitches(as_given, masks),
        given,
        free_runs,
        filtering,
    )
