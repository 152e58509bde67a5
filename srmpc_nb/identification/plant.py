"""A fitted model in the log's own units, and as a `Model`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import Model
from ..model.checks import Floats
from ..model.evidence import Evidence
from .data import Tap
from .free_runs import StateSpread
from .predictor import Predictor
from .signals import Scale


@dataclass(frozen=True)
class Plant:
    """The `Model`'s states are `basis` x + `origin`, and then the past of the inputs and the forecasts."""

    predictor: Predictor
    spread: StateSpread
    basis: Floats
    origin: Floats
    read: list[int]  # the readings that are the first states
    v: Scale
    y: Scale
    dt: float
    input_names: tuple[str, ...]
    reading_names: tuple[str, ...]
    forecast_sizes: dict[str, int]  # in the order of their columns

    @property
    def nu(self) -> int:
        return len(self.input_names)

    @property
    def column_names(self) -> list[str]:
        return column_names(self.input_names, self.forecast_sizes)

    @property
    def delays(self) -> list[int]:
        """For each column, its least lag."""
        lags = ([lag for j, lag in self.predictor.taps if j == column] for column in range(len(self.v.mean)))
        return [min(each, default=0) for each in lags]

    @property
    def past(self) -> list[Tap]:
        """Those that are states. An input's are counted from its `input_delay`."""
        last = dict(self._late_taps())
        return [(j, lag) for j in sorted(last) for lag in range(1, last[j] + 1)]

    def _late_taps(self) -> list[Tap]:
        return [(j, lag - self.delays[j] * (j < self.nu)) for j, lag in self.predictor.taps]

    def states(self, x: Floats, v: Floats, rows: Any) -> Floats:
        """From a predictor's at these rows of the scaled `v`."""
        lags = [(j, lag + self.delays[j] * (j < self.nu)) for j, lag in self.past]
        past = [self.v.mean[j] + self.v.spread[j] * v[np.maximum(rows - lag, 0), j] for j, lag in lags]
        return np.column_stack([x @ self.basis.T + self.origin, *past])

    def covariance(self, of_predictor: Floats) -> Floats:
        whole = np.pad(self.basis @ of_predictor @ self.basis.T, (0, len(self.past)))
        return np.asarray(whole + whole.T) / 2

    def params(self, v: Floats) -> dict[str, Floats]:
        """The forecasts in a row of the columns."""
        ends = np.cumsum([self.nu, *self.forecast_sizes.values()])
        return dict(zip(self.forecast_sizes, np.split(v, ends)[1:], strict=False))

    def model(self, params: Mapping[str, Any], evidence: Evidence) -> Model:
        """`params` starts with the forecasts."""
        model, past, taps = self.predictor, self.past, self._late_taps()
        # The matrices act on (x, h, v, 1) in the log's units, so that a linear model is traced as just that.
        columns, inverse = [j for j, _ in taps], np.linalg.inv(self.basis)
        on_x, on_v = model.M[:, model.x] @ inverse, model.M[:, model.v][:, :-1] / self.v.spread[columns]
        constant = model.M[:, -1] - on_x @ self.origin - on_v @ self.v.mean[columns]
        M = np.c_[on_x, model.M[:, model.h], on_v, constant]
        F = self.basis @ M[model.x]
        F[:, -1] += self.origin
        G = self.y.spread[:, None] * M[model.e]
        G[:, -1] += self.y.mean
        names = [f"x[{i}]" for i in range(model.n)] + [f"{self.column_names[j]}[-{lag}]" for j, lag in past]
        for state, i in enumerate(self.read):
            G[i] = np.eye(1, G.shape[1], state)
            names[state] = names[state] if self.reading_names[i] in names else self.reading_names[i]

        def terms(x: Any, u: Any, p: Any) -> tuple[Any, dict[Tap, Any]]:
            now = [*u, *p][: len(self.v.mean)]
            values = {(j, 0): each for j, each in enumerate(now)} | dict(zip(past, x[model.n :], strict=True))
            rest = [*(values[tap] for tap in taps), 1]
            units = (
                np.tanh(M[model.h] @ np.array([*x[: model.n], *[0] * model.nh, *rest])) if model.nh else []
            )
            return np.array([*x[: model.n], *units, *rest]), values

        def step(x: Any, u: Any, p: Any) -> Any:
            w, values = terms(x, u, p)
            return [*(F @ w), *(values[j, lag - 1] for j, lag in past)]

        def measure(x: Any, u: Any, p: Any) -> Any:
            return G @ terms(x, u, p)[0]

        return Model._of_log(step, measure, self.dt, params, names, self.input_names, evidence)


def column_names(input_names: tuple[str, ...], forecast_sizes: dict[str, int]) -> list[str]:
    entries = (name + f"[{i}]" * (size > 1) for name, size in forecast_sizes.items() for i in range(size))
    return [*input_names, *entries]


def basis_of(
    model: Predictor, spread: StateSpread, covariance: Floats, y: Scale
) -> tuple[Floats, Floats, list[int]]:
    """The first states are the readings, where those can be. The rest have mean 0 and this `covariance` 1."""
    from scipy.linalg import null_space

    root, chosen = np.linalg.cholesky(covariance), list[int]()
    seen = model.C @ root
    for i in range(0 if model.nh else model.ny):
        if len(chosen) < model.n and np.linalg.svd(seen[[*chosen, i]], compute_uv=False)[-1] > 0.02:
            chosen.append(i)
    hidden = (null_space(seen[chosen]).T if chosen else np.eye(model.n)) @ np.linalg.inv(root)
    origin = np.r_[(y.mean + y.spread * model.M[model.e, -1])[chosen], -hidden @ spread.mean]
    return np.r_[y.spread[chosen, None] * model.C[chosen], hidden], origin, chosen
