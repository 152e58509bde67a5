"""The plan that a controller starts from, and its preconditioner."""

import math

import numpy as np

from ...compiler.record import Record
from ...kernels.step import RUNAWAY
from ...kernels.workspace import RICCATI
from ...model.checks import Floats
from ...problem.problem import Problem
from ..loading import default_qp_iterations, lasting_state, put_inputs, sweeps_rest
from .curvature import Curvature
from .descent import Descent
from .weights import Weights

_ROUNDS = 8
_MOST_INPUTS = 400  # a dense Hessian of more would make the constructor slow


def find_plan(ws: Record, guess: Floats | None) -> bool:
    """A first plan shows where the plant rests, and so whether it needs a tail. Whether that converged."""
    converged = optimise(ws, guess)
    if ws.layout.has_tail and ws.run("start_tail"):
        converged = optimise(ws)
    if ws.layout.model.chooses_substeps:  # the search may have been where the plan is not
        ws.run("load_plan")
        ws.run("integrate_afresh")
    return converged


def optimise(ws: Record, guess: Floats | None = None) -> bool:
    """Minimise L + E from the guess or the plan in `ws`, and set its blocks. Whether that converged.

    If Y is not definite at the nominal optimum, E has no Hessian there: that plan stays, with no blocks.
    """
    kept = {
        name: int(getattr(ws, name)) for name in ("back_end", "qp_iterations", "probing", "strict_budget")
    }
    descent, learns = Descent(ws), ws.layout.constants["learns"] and not sweeps_rest(ws)
    try:
        with np.errstate(all="ignore"):
            ws.set(back_end=RICCATI, qp_iterations=default_qp_iterations(ws), measured=0, strict_budget=0)
            if guess is not None:
                put_inputs(ws, guess)
            descent.clip_inputs()
            ws.run("expect_readings")
            if guess is not None:
                ws.run("follow_inputs")
            if not learns or guess is None or descent.evaluate() == math.inf:
                ws.set(probing=0)
                converged = descent.converge()
                ws.set(probing=1)
                if not learns:
                    return converged
            if descent.evaluate() == math.inf:
                return False
            if ws.layout.constants["dual"]:
                return _optimise_dual(descent)
            _learn_on_window(descent)
            return descent.converge()
    finally:
        ws.set(**kept, adapting=1, measured=0, step_share=1)


def _is_flat(ws: Record) -> bool:
    return bool(ws.layout.constants["flat_loss"] and ws.barrier[0] == 0)


def _optimise_dual(descent: Descent) -> bool:
    weights = Weights(descent)
    weights.approach()
    _learn_on_window(descent)
    weights.approach()
    return weights.converge()


def start_controller(ws: Record, guess: Floats | None) -> None:
    """The optimal plan from the estimate, with the blocks of the optimum that starts where that plan ends.

    The blocks serve for good, so they should not come from a transient. Where the second solve finds no
    Hessian, those of the first stay.
    """
    find_plan(ws, guess)
    if guess is not None and ws.layout.constants["has_obstacles"]:
        ws.set(rival_age=-ws.T)  # as after `set_plan`
    if ws.layout.constants["learns"] and not _is_flat(ws):
        first = lasting_state(ws)
        del first["blocks"]
        last_x, last_u = first["x"][ws.T], first["u"][ws.T - 1]
        ws.estimate[: len(last_x)] = last_x
        ws.set(x=last_x, u=last_u, u_held=last_u)
        optimise(ws)
        ws.set(**first)
    ws.set(status=0)


def refuse_runaway(ws: Record, problem: Problem) -> None:
    for name, size in zip(problem.model.input_names, np.abs(ws.u[: ws.T]).max(axis=0), strict=True):
        if ws.layout.constants["traced_costs"] and size > RUNAWAY:
            raise ValueError(
                f"the cost has no minimum: it falls for ever along the input {name!r}. Give that bounds, a "
                "constraint or a weight"
            )


def _set_stages(ws: Record, stages: int) -> None:
    ws.set(T=stages, measured=0)
    ws.run("derive_settings")


def _learn_on_window(descent: Descent) -> None:
    """On a long horizon, work on its start, and repeat the middle stage of the result to fill the rest."""
    ws = descent.ws
    if _is_flat(ws):
        return
    stages, delay = int(ws.T), int(ws.longest_delay)
    window = delay + _MOST_INPUTS // descent.u.shape[1]
    if window >= stages:
        _learn(descent)
        return
    whole = descent.point()
    _set_stages(ws, window)
    ws.set(probing=0)
    descent.descend(50)
    nominal = descent.u.copy()
    ws.set(probing=1)
    _learn(descent)
    probing = descent.u - nominal
    middle = (delay + window) // 2
    source = [*range(middle), *[middle] * (stages - window), *range(middle, window)]
    _set_stages(ws, stages)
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
