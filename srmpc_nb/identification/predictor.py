"""A candidate model, in the form that predicts the next readings from all before.

    x⁺ = A x + F h + K e + B v,    h = tanh(H x + G v),    ŷ = C x + E h + T e + D v,    e = y − ŷ

v is the late inputs and a 1. T is strictly lower triangular, so that the entries of e are uncorrelated.
All these are blocks of one matrix M. With K = 0 and T = 0 it is a free run.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.identification import predict_rows
from ..model.checks import Floats
from .data import Data, Tap
from .program import run, whole_lanes
from .sampling import Mask

_CHUNK = 100_000  # slopes at a time, so that they stay in the processor's cache
_NONE = np.zeros(1)


@dataclass(frozen=True)
class Predictor:
    """Its states are the ordinary ones, then integrators, and then disturbances, which no input moves."""

    M: Floats
    free: Mask  # the entries that are fitted
    taps: tuple[Tap, ...]
    x0: Floats  # for each segment
    ny: int
    integrators: int = 0
    disturbances: int = 0
    score: float = np.inf  # lower is better

    n = property(lambda self: self.x0.shape[1])
    nh = property(lambda self: len(self.M) - self.n - self.ny)
    order = property(lambda self: self.n - self.disturbances)
    ordinary = property(lambda self: self.order - self.integrators)
    has_noise = property(
        lambda self: bool(self.free[self.x, self.e].any())
    )  # or it is fitted to the free run
    # Where the blocks lie. The rows of the readings have the numbers of the columns of e.
    x = property(lambda self: slice(self.n))
    h = property(lambda self: slice(self.n, self.n + self.nh))
    e = property(lambda self: slice(self.n + self.nh, len(self.M)))
    v = property(lambda self: slice(len(self.M), None))
    A = property(lambda self: self.M[self.x, self.x])
    C = property(lambda self: self.M[self.e, self.x])

    @property
    def fitted_poles(self) -> list[slice]:
        """The blocks of A that have them."""
        parts = slice(0, self.ordinary), slice(self.order, self.n)
        return [part for part in parts if part.stop > part.start]

    def but(self, **changes: Any) -> "Predictor":
        """A copy that may be written to, and has yet to be scored."""
        own: dict[str, Any] = {"M": self.M.copy(), "free": self.free.copy(), "x0": self.x0.copy()}
        return dataclasses.replace(self, **own | dict[str, Any](score=np.inf) | changes)

    def in_basis(self, T: Floats) -> "Predictor":
        """With the states T x."""
        other = self.but(x0=self.x0 @ T.T)
        other.M[self.x] = T @ other.M[self.x]
        other.M[:, self.x] = np.linalg.solve(T.T, other.M[:, self.x].T).T
        return other

    def with_states(self, kept: Any, **changes: Any) -> "Predictor":
        rows, columns = (np.r_[kept, self.n : size].astype(int) for size in self.M.shape)
        block = np.ix_(rows, columns)
        return self.but(M=self.M[block], free=self.free[block], x0=self.x0[:, kept].copy(), **changes)

    def running_free(self) -> "Predictor":
        other = self.but()
        other.M[:, self.e], other.free[:, self.e] = 0, False
        return other

    def without_noise(self) -> "Predictor":
        """Running free, and with no disturbances."""
        return self.with_states(np.arange(self.order), disturbances=0).running_free()

    def input_matrix(self, columns: int) -> Floats:
        """B for the first columns of the data, with the taps of each added up."""
        return np.asarray(
            self.M[self.x, self.v][:, :-1] @ np.equal.outer([j for j, _ in self.taps], range(columns))
        )

    def radius(self) -> float:
        """Of the poles that are fitted."""
        sizes = (np.abs(np.linalg.eigvals(self.A[part, part])).max() for part in self.fitted_poles)
        return float(max(sizes, default=0))


def linear_predictor(F: Floats, C: Floats, rest: Floats, taps: tuple[Tap, ...], x0: Floats) -> Predictor:
    """F is (A, K, B), and `rest` the readings at x = 0."""
    (ny, n), free = C.shape, np.ones((len(F) + len(C), F.shape[1]), bool)
    free[n:, n:-1] = np.tri(ny, ny + len(taps), -1, dtype=bool)
    return Predictor(np.r_[F, np.c_[C, np.zeros((ny, ny + len(taps))), rest]], free, taps, x0, ny)


class Prediction(NamedTuple):
    expected: Floats
    states: Floats
    errors: Floats  # 0 where there is no reading


def _sizes(model: Predictor) -> tuple[int, ...]:
    return model.n, model.nh, model.ny, len(model.taps) + 1


def predict(model: Predictor, data: Data, v: Floats | None = None) -> Prediction:
    """`v` is the data's regressors, where the caller has them."""
    v = data.regressors(model.taps) if v is None else v
    expected, states = np.full(data.y.shape, np.nan), np.zeros((len(data.y), model.n))
    M, ends, w = np.ascontiguousarray(model.M), np.zeros(len(model.M) + 1), np.zeros(model.M.shape[1])
    for rows, x0 in zip(data.segments, model.x0, strict=True):
        w[model.x], y = x0, data.y[rows]
        arrays = M, _NONE, ends, w, _NONE, v[rows], y, y, expected[rows], states[rows], _NONE
        run(predict_rows, (*_sizes(model), 0, len(y)), *arrays)
    return Prediction(
        expected, states, np.where(np.isnan(data.y) | ~data.used[:, None], 0, data.y - expected)
    )


def slopes(
    model: Predictor, moved: Mask, data: Data, v: Floats, weights: Floats
) -> Iterator[tuple[int, slice, Floats]]:
    """For some samples of a segment at a time, the weighted slopes of each expected reading.

    The columns are for the `moved` entries of M, then for the first state, and then at least one to spare.
    """
    count = int(moved.sum())
    width = whole_lanes(count + model.n + 1)
    free, ends = np.nonzero(moved)[1].astype(float), np.r_[0.0, moved.sum(axis=1).cumsum()]
    size = min(_CHUNK // (width * model.ny) + 64, data.longest())
    M, w = np.ascontiguousarray(model.M), np.zeros(model.M.shape[1])
    expected, states, out = (
        np.empty((size, model.ny)),
        np.empty((size, model.n)),
        np.empty((size, model.ny, width)),
    )
    for segment, (rows, x0) in enumerate(zip(data.segments, model.x0, strict=True)):
        w[model.x], dw = x0, np.zeros((len(M) + model.n, width))
        dw[model.x, count : count + model.n] = np.eye(model.n)
        for first in range(rows.start, rows.stop, size):
            some = slice(first, min(first + size, rows.stop))
            y = data.y[some]
            arrays = M, free, ends, w, dw, v[some], y, weights[some], expected, states, out
            run(predict_rows, (*_sizes(model), width, len(y)), *arrays)
            yield segment, some, out[: len(y)].reshape(-1, width)
