"""Converge a plan of the dual objective together with its weights.

A heavier w narrows its row's spread, which hands the force to the next stage and takes the weight away again.
So each weight has its own step, which shrinks when it turns back.
"""

import math

import numpy as np

from ...model.checks import Floats
from .descent import Descent

_ROUNDS, _ITERATIONS = 30, 1000
_NEAR, _CONVERGED, _EXACT = 1e-3, 1e-6, 1e-12
_PATIENCE = 100  # iterations in which the error must halve, once it counts as converged
_GROWTH = 1.2


class Weights:
    """The saturations and the weights w, side by side for each stage."""

    def __init__(self, descent: Descent) -> None:
        self.descent, self.ws = descent, descent.ws
        self._fed, self._stages = self.ws.layout.constants["n_fed"], slice(self.ws.T + 1)
        self._shares = np.full_like(self.ws.wanted[self._stages], 0.5)
        self._last, self._most = np.zeros_like(self._shares), 1.0

    def adapt(self) -> float:
        """After a QP was built. Returns the error, as a chance or as a share of D."""
        ws, fed, stages = self.ws, self._fed, self._stages
        ws.run("prepare_qp")  # with the forces of its solution, if it was solved
        error: Floats = ws.wanted[stages] - np.c_[ws.saturation[stages], ws.row_weight[stages, fed:]]
        error[-1, :fed] = 0
        self._shares = (self._shares * np.where(error * self._last < 0, 0.5, _GROWTH)).clip(
            1e-3 * self._most, self._most
        )
        self._last = error
        ws.saturation[stages] += (self._shares * error)[:, :fed]
        ws.row_weight[stages, fed:] += (self._shares * error)[:, fed:]
        terms = error[:, fed:] * ws.row_spread[stages, fed:] ** 2 / max(float(ws.E), 1e-300)
        return float(np.abs(np.c_[error[:, :fed], terms]).max())

    def settle(self) -> None:
        """With the plan held."""
        for _ in range(_ITERATIONS):
            if self.descent.evaluate() == math.inf or self.adapt() < _EXACT:
                return

    def approach(self) -> None:
        """Descend with the weights and spreads held, as a line search needs, and adapt them in between."""
        descent, ws = self.descent, self.ws
        for _ in range(_ROUNDS):
            ws.set(adapting=1)
            if descent.evaluate() == math.inf:
                break
            start, error = descent.point(), self.adapt()
            descent.evaluate()
            ws.set(adapting=0)
            descent.descend(5)
            if max(error, descent.size_of(descent.point() - start)) < _NEAR:
                break
        ws.set(adapting=0)

    def converge(self) -> bool:
        """Whether the real-time iteration comes to rest. In a flat valley it is enough that its cost does."""
        descent = self.descent
        self.ws.set(adapting=1)
        share, last, best, waited = 0.5, 0 * descent.point(), math.inf, 0
        for _ in range(_ITERATIONS):
            step = descent.qp_step() if descent.evaluate() < math.inf else None
            if step is None:
                return False
            gain = descent.curvature_of_step() / max(float(self.ws.E), 1e-300)
            error = max(min(descent.size_of(step), gain), self.adapt())
            scaled = step / descent.scale()
            share, last = min(share * (0.5 if scaled @ last < 0 else _GROWTH), 1.0), scaled
            descent.move_to(descent.point() + max(share, 0.01) * step)
            best, waited = (error, 0) if error < best / 2 else (best, waited + 1)
            if waited % _PATIENCE == _PATIENCE - 1 and error > _NEAR:
                self._most /= 3
            if max(error, descent.size_of(step)) < _EXACT or (error < _CONVERGED and waited > _PATIENCE):
                break
        return error < _CONVERGED
