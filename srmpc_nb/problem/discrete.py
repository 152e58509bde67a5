"""Inputs that take only some values, and may not switch between them too often."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.levels import FOR_EVER
from ..kernels.tolerances import tolerances
from ..model import checks
from ..model.checks import Floats
from .statement import Statement

MAX_LEVELS = 256

Level = float | tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Discrete:
    """The values that an input may take. A level is a number or a range, as in `[0, (1.2, 3)]`.

    `dwell` is the least number of samples at a level, for all or for each. Each change of the level costs
    `switch_cost`. A move within a range is no change.
    """

    levels: Sequence[Level]
    dwell: int | Sequence[int] = 1
    switch_cost: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.levels, str | Mapping) or not hasattr(self.levels, "__len__"):
            raise TypeError(f"levels must list numbers or ranges, such as [0, (1.2, 3)], got {self.levels!r}")
        checks.whole_number("the number of levels", len(self.levels), 1, MAX_LEVELS)
        levels = tuple(map(_level, self.levels))
        dwell: Any = self.dwell
        if np.ndim(dwell) and len(dwell) != len(levels):
            raise ValueError(
                f"dwell must be one number, or one for each of the {len(levels)} levels: got {dwell!r}"
            )
        dwell = tuple(map(_dwell, dwell)) if np.ndim(dwell) else _dwell(dwell)
        vars(self).update(
            levels=levels, dwell=dwell, switch_cost=checks.real_number("switch_cost", self.switch_cost)
        )
        for below, above in itertools.pairwise(self._table):
            if below[1] >= above[0]:
                raise ValueError(
                    f"levels must not overlap or touch, but {_shown(below)} and {_shown(above)} do"
                )

    @property
    def _table(self) -> Floats:
        """The two ends and the dwell time of each level, from the lowest up."""
        ends = np.array([np.broadcast_to(level, 2) for level in self.levels])
        table: Floats = np.c_[ends, np.broadcast_to(self.dwell, len(ends))]
        return table[np.argsort(table[:, 0])]

    def _nearest(self, values: Floats) -> NDArray[np.intp]:
        """The row of `_table` for each."""
        table = self._table
        return np.searchsorted((table[:-1, 1] + table[1:, 0]) / 2, values)


class Checked(dict[str, Discrete]):
    """Those of a problem that exists. Its bounds may since have ruled out some of their levels."""


def _level(given: Any) -> Level:
    ends = checks.floats("each of levels", given)
    if ends.shape not in ((), (2,)) or (ends.ndim and ends[0] > ends[1]):
        raise ValueError(f"each of levels must be a number, or a range (least, most), got {given!r}")
    return (float(ends[0]), float(ends[1])) if ends.ndim else float(ends)


def _dwell(given: Any) -> int:
    whole = isinstance(given, numbers.Real) and not isinstance(given, bool) and given % 1 == 0
    if not (whole and given >= 1):
        raise ValueError(f"dwell must be a positive whole number of samples, got {given!r}")
    return checks.whole_number("dwell", int(given), 1, int(FOR_EVER))


def _shown(row: Floats) -> str:
    return f"{row[0]:g}" if row[0] == row[1] else f"({row[0]:g}, {row[1]:g})"


def checked_discrete(problem: Statement, given: Any) -> dict[str, Any]:
    """The attributes that follow, once the inputs' limits are known. The levels stand for missing bounds."""
    given, names = {} if given is None else given, problem.model.input_names
    if not isinstance(given, Mapping) or not all(isinstance(each, Discrete) for each in given.values()):
        raise TypeError(f"discrete must map inputs, by name or index, to Discrete objects, got {given!r}")
    found, low, high = {}, problem.u_min.copy(), problem.u_max.copy()
    for key, each in given.items():
        if isinstance(key, str) and key not in names:
            raise ValueError(f"discrete names {key!r}, but the model's inputs are {list(names)}")
        i = (
            names.index(key)
            if isinstance(key, str)
            else checks.whole_number("an index in discrete", key, 0, len(names) - 1)
        )
        if names[i] in found:
            raise ValueError(f"discrete has the input {names[i]!r} twice")
        found[names[i]], table = each, each._table
        _check_limits(problem, i, table, partly=isinstance(given, Checked))
        low[i] = low[i] if low[i] > -math.inf else table[0, 0]
        high[i] = high[i] if high[i] < math.inf else table[-1, 1]
    ordered = {name: found[name] for name in names if name in found}
    return {"discrete": MappingProxyType(ordered), "u_min": low, "u_max": high}


def _check_limits(problem: Statement, i: int, table: Floats, partly: bool) -> None:
    name, low, high = problem.model.input_names[i], problem.u_min[i], problem.u_max[i]
    bounds = f"its bounds, u_min={low:g} and u_max={high:g}"
    if partly and not ((table[:, 0] <= high) & (table[:, 1] >= low)).any():
        raise ValueError(f"the discrete input {name!r} has no level within {bounds}")
    for row in table:
        if not partly and (row[0] < low or row[1] > high):
            raise ValueError(
                f"the discrete input {name!r} has the level {_shown(row)}, which is outside {bounds}"
            )
    for below, above in itertools.pairwise(table if problem.du_max is not None else ()):
        rate = problem.du_max[i]  # type: ignore[index]
        if above[0] - below[1] > rate + tolerances(single=False).rounding * (abs(above[0]) + abs(below[1])):
            raise ValueError(
                f"du_max is {rate:g} for the discrete input {name!r}, so it can never switch between its "
                f"levels {_shown(below)} and {_shown(above)}"
            )


def node_ceiling(problem: Statement, max_nodes: Any, default: int) -> dict[str, float]:
    """As a field, where there is one."""
    if max_nodes is not None and not problem.discrete:
        raise ValueError("max_nodes bounds the search over discrete inputs, and the Problem has none")
    if max_nodes is not None and max_nodes != math.inf:
        max_nodes = checks.whole_number("max_nodes", max_nodes, 1, 10**9)
    return {"max_nodes": default if max_nodes is None else max_nodes} if problem.discrete else {}


def level_counts(problem: Statement) -> tuple[int, ...]:
    found = (problem.discrete.get(name) for name in problem.model.input_names)
    return tuple(len(each.levels) if each else 0 for each in found) if problem.discrete else ()


def level_fields(problem: Statement) -> dict[str, Any]:
    """An input with fewer levels than another repeats its last."""
    table = np.tile([-np.inf, np.inf, 1], (problem.model.nu, max(level_counts(problem)), 1))
    costs = np.zeros(problem.model.nu)
    for name, each in problem.discrete.items():
        i = problem.model.input_names.index(name)
        table[i] = each._table[np.arange(table.shape[1]).clip(max=len(each.levels) - 1)]
        costs[i] = each.switch_cost
    dwell = table[..., 2]
    return {
        "level_ends": table[..., :2],
        "dwell": dwell,
        "longest_dwell": dwell.max(axis=1),
        "switch_cost": costs,
    }


def switches(problem: Statement, u: Floats, before: Floats) -> dict[str, NDArray[np.bool_]]:
    """For each discrete input, the rows of u that are at another level than the row, or the input, before."""
    inputs, names = np.vstack([before, u]), problem.model.input_names
    return {
        name: np.diff(each._nearest(inputs[:, names.index(name)])) != 0
        for name, each in problem.discrete.items()
    }


def switch_costs(problem: Statement, switched: Mapping[str, NDArray[np.bool_]]) -> Floats:
    return np.sum([problem.discrete[name].switch_cost * rows for name, rows in switched.items()], axis=0)
