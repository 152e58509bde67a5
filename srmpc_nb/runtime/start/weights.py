"""Converge a plan of the dual objective together with its weights."""

import math

import numpy as np

from .descent import Descent

_ROUNDS = 30
_NEAR, _CONVERGED = 1e-3, 1e-9
_ITERATIONS = 400


def approach(descent: Descent) -> None:
    """Descend with the weights held, and adapt them, in turns."""
    ws = descent.ws
    for _ in range(_ROUNDS):
        ws.set(adapting=1)
        start, weights = descent.point(), descent.weights()
        if descent.evaluate() == math.inf:
            return
        ws.run("adapt_weights")
        descent.evaluate()
        change = np.abs(descent.weights() - weights).max()
        ws.set(adapting=0)
        descent.descend(5)
        if max(change, np.abs((descent.point() - start) / descent._scale()).max()) < _NEAR:
            return


def settle(descent: Descent) -> bool:
    """Whether the real-time iteration comes to rest."""
    ws = descent.ws
    ws.set(adapting=1)
    for i in range(_ITERATIONS):
        weights = descent.weights()
        step = descent._step() if descent.evaluate() < math.inf else None
        if step is None:
            return False
        ws.run("adapt_weights")
        size = np.abs(step / descent._scale()).max(), np.abs(descent.weights() - weights).max()
        import os

        if os.environ.get("DBG") and i % 20 == 0:
            print(i, size, ws.E)
        descent.move_to(descent.point() + 0.5 * step)
        if max(size) < _CONVERGED:
            return True
    return False
