"""The statistics of several controllers' runs."""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.checks import Floats
from ..runtime.status import Status
from .crossings import LimitShare

RUNAWAY = 1e4  # times the controller's median cost


class Interval(NamedTuple):
    """`mean ± margin` is Student's 95% interval. The mean of no runs is NaN, as is the margin of one."""

    mean: float
    margin: float
    runs: int

    def __str__(self) -> str:
        if self.runs < 2:
            return f"{self.mean:.4g}" if self.runs else "none"
        return f"{self.mean:.4g} +/- {self.margin:.2g}"


def interval_of(finished: Floats) -> Interval:
    from scipy.special import stdtrit  # slow to import

    runs = len(finished)
    if runs < 2:
        return Interval(float(finished[0]) if runs else math.nan, math.nan, runs)
    margin = stdtrit(runs - 1, 0.975) * finished.std(ddof=1) / math.sqrt(runs)
    return Interval(float(finished.mean()), float(margin), runs)


class StepTimes(NamedTuple):
    """The median and the 99th percentile are those of the median run. The worst is that of any run."""

    median_us: float
    p99_us: float
    worst_us: float


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """The content of a `Comparison`. Each dictionary is keyed by the controllers' names, in their order."""

    steps: int  #: The samples that each run was asked for.
    seeds: tuple[int, ...]  #: The seeds of the runs.
    costs: dict[str, Floats]  #: Each seed's mean cost, which is infinite if its run diverged.
    flags: dict[str, dict[Status, int]]  #: How many steps of all runs set each flag.
    step_times: dict[str, StepTimes]  #: The median, 99th percentile and worst computing time.
    limits: dict[str, dict[str, LimitShare]]  #: Each limit's fraction of violated samples, and its risk.
    switches: dict[str, dict[str, float]]  #: Each discrete input's mean number of switches in a run.
    priced: bool  #: Whether there are prices, so that the table shows the bill.
    lengths: dict[str, NDArray[np.int64]] = field(default_factory=dict)  #: Each run's samples.
    inferred: tuple[str, ...] = ()  #: The controllers that were scored on inferred states.

    @property
    def diverged(self) -> dict[str, tuple[int, ...]]:
        """The seeds whose runs diverged, or cost over 10,000 times the median run."""
        return {name: tuple(itertools.compress(self.seeds, ~self._finished(name))) for name in self.costs}

    @property
    def ended(self) -> dict[str, tuple[int, ...]]:
        """The seeds whose runs a simulator stopped early, as at the end of an episode."""
        short = {name: self._finished(name) & (self._lengths(name) < self.steps) for name in self.costs}
        return {name: tuple(itertools.compress(self.seeds, runs)) for name, runs in short.items()}

    def _lengths(self, name: str) -> NDArray[np.int64]:
        return self.lengths.get(name, np.full(len(self.seeds), self.steps))

    def mean_cost(self, name: str) -> Interval:
        """The mean stage cost and its 95% interval, over the runs that are not in `diverged`."""
        return interval_of(self._sample(name))

    def bill(self, name: str) -> Interval:
        """The total cost of a run, as a mean over the seeds with its 95% interval."""
        return interval_of(self._lengths(name)[self._finished(name)] * self._sample(name))

    def difference(self, name: str, baseline: str | None = None) -> Interval:
        """The cost of `name` minus that of `baseline`, by default the first, on seeds that both finished."""
        return interval_of(self._paired(name, next(iter(self.costs)) if baseline is None else baseline))

    def _finished(self, name: str) -> NDArray[np.bool_]:
        if name not in self.costs:
            raise KeyError(f"no controller is named {name!r}; the names are {list(self.costs)}")
        costs = self.costs[name]
        finite = np.isfinite(costs)
        # A run that ends just before `simulate` would give up on it would swamp the mean.
        typical = np.quantile(costs[finite], 0.5, method="lower") if finite.any() else 0
        return costs <= RUNAWAY * typical if typical > 0 else finite

    def _sample(self, name: str) -> Floats:
        finished = self._finished(name)
        return self.costs[name][finished]

    def _paired(self, name: str, baseline: str) -> Floats:
        both = self._finished(name) & self._finished(baseline)
        return self.costs[name][both] - self.costs[baseline][both]
