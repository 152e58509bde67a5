"""The plan that a controller starts from, and its preconditioner."""

import math

import numpy as np

from ...compiler.record import Record
from ...kernels.workspace import NOMINAL, RICCATI, SELF_REFLECTIVE
from .curvature import Curvature
from .descent import Descent

_NO_LEARNING = {"objective": NOMINAL, "E": 0, "rho": 0, "g": 0, "learning": 0}
_ROUNDS = 8
_MOST_INPUTS = 400  # a dense Hessian of more would make the constructor slow


def optimise(ws: Record, qp_iterations: int, *, from_guess: bool = False) -> bool:
    """Minimise L + E from the plan in `ws`, and set its blocks. Whether that converged.

    If Y is not definite at the nominal optimum, E has no Hessian there: that plan stays, with no blocks.
    """
    kept = {name: int(getattr(ws, name)) for name in ("objective", "back_end", "qp_iterations")}
    descent = Descent(ws)
    try:
        with np.errstate(all="ignore"):
            ws.set(back_end=RICCATI, qp_iterations=qp_iterations)
            descent.clip_inputs()
            if kept["objective"] == NOMINAL or not from_guess or descent.evaluate() == math.inf:
                ws.set(**_NO_LEARNING)
                converged = descent.converge()
                ws.set(objective=kept["objective"])
                if kept["objective"] == NOMINAL:
                    return converged
            if descent.evaluate() == math.inf:
                return False
            _learn_on_window(descent)
            return descent.converge()
    finally:
        ws.set(**kept)


def start_controller(ws: Record, qp_iterations: int) -> None:
    """The optimal plan from the estimate, with the blocks of the optimum that starts where that plan ends.

    The blocks serve for good, so they should not come from a transient. Where the second solve finds no
    Hessian, those of the first stay.
    """
    optimise(ws, qp_iterations)
    if ws.objective != NOMINAL:
        first = {name: getattr(ws, name).copy() for name in ("x", "u", "u_held", "estimate", "E", "sigma")}
        last_x, last_u = first["x"][ws.T], first["u"][ws.T - 1]
        ws.estimate[: len(last_x)] = last_x
        ws.set(x=last_x, u=last_u, u_held=last_u)
        optimise(ws, qp_iterations)
        ws.set(**first)
    ws.set(status=0)


def _learn_on_window(descent: Descent) -> None:
    """On a long horizon, work on its start, and repeat the middle stage of the result to fill the rest."""
    ws = descent.ws
    stages, delay = int(ws.T), int(ws.delay)
    window = delay + _MOST_INPUTS // descent.u.shape[1]
    if window >= stages:
        _learn(descent)
        return
    whole, objective = descent.point(), int(ws.objective)
    ws.set(T=window, **_NO_LEARNING)
    descent.descend(50)
    nominal = descent.u.copy()
    ws.set(objective=objective)
    if objective == SELF_REFLECTIVE:
        ws.seed[window] = 0
    _learn(descent)
    probing = descent.u - nominal
    middle = (delay + window) // 2
    source = [*range(middle), *[middle] * (stages - window), *range(middle, window)]
    ws.set(T=stages)
    ws.blocks[:stages] = ws.blocks[source]
    descent.move_to(whole)
    descent.u[:] += probing[source]
    descent.clip_inputs()
    if descent.evaluate() == math.inf:
        descent.move_to(whole)


def _learn(descent: Descent) -> None:
    """Descend, precondition, and leave any saddle along its negative curvature, until the plan stays."""
    cost, best = math.inf, descent.point()
    for _ in range(_ROUNDS):
        descent.descend(100)
        earlier, cost = cost, descent.evaluate()
        if not cost < earlier or descent.ws.E <= 0:
            break
        best, curvature = descent.point(), Curvature(descent)
        if not curvature.usable:
            break
        curvature.set_blocks()
        if not curvature.leave_saddle() and earlier - cost < 1e-6 * abs(cost):
            break
    descent.move_to(best)
