"""The plan that a controller starts from, and the Hessian of E there, which preconditions every step."""

import math

import numpy as np

from ..checks import Floats
from ..jit.record import Record
from ..kernels.workspace import NOMINAL, RICCATI, SELF_REFLECTIVE
from .descent import Descent

_ROUNDS = 8
_MOST_INPUTS = 400  # a dense Hessian of more would make the constructor slow
_MOST_GROWTH = 100.0  # beyond this, an unstable plant's open-loop Hessian would freeze the first inputs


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
                ws.set(objective=NOMINAL, E=0, rho=0, g=0)
                descent.descend(300)
                converged = descent.polish()
                ws.set(objective=kept["objective"])
                if kept["objective"] == NOMINAL:
                    return converged
            if descent.evaluate() == math.inf:
                return False
            _learn_on_window(descent)
            descent.descend(200)
            return descent.polish()
    finally:
        ws.set(**kept)


def _window(ws: Record) -> int:
    """How many stages the Hessian is taken over."""
    nx, nu = ws.x.shape[1], ws.u.shape[1]
    stages = min(int(ws.T), int(ws.delay) + max(_MOST_INPUTS // nu, 2))
    transition = np.eye(nx)
    for k in range(int(ws.delay), stages):
        transition = ws.J[k, :, :nx] @ transition
        if k >= ws.delay + 2 and np.abs(np.linalg.eigvals(transition)).max() > _MOST_GROWTH:
            return k
    return stages


def _learn_on_window(descent: Descent) -> None:
    """On a long horizon, work on its start, and repeat the middle stage of the result to fill the rest."""
    ws = descent.ws
    stages, window = int(ws.T), _window(ws)
    if window == stages:
        _learn(descent)
        return
    whole, objective = descent.point(), int(ws.objective)
    ws.set(T=window, objective=NOMINAL, E=0, rho=0, g=0)
    descent.descend(50)
    nominal = descent.u.copy()
    ws.set(objective=objective)
    if objective == SELF_REFLECTIVE:
        ws.seed[window] = 0
    _learn(descent)
    probing = descent.u - nominal
    middle = (int(ws.delay) + window) // 2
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
    cost = math.inf
    for _ in range(_ROUNDS):
        descent.descend(100)
        earlier, cost = cost, descent.evaluate()
        if cost == math.inf or descent.ws.E <= 0:
            return
        curvature = _Curvature(descent)
        if curvature.usable:
            curvature.set_blocks()
        if not (curvature.usable and curvature.leave_saddle()) and earlier - cost < 1e-6 * abs(cost):
            return


class _Curvature:
    """The Hessians of E and of L + E in the free inputs, from differences of their exact gradients."""

    def __init__(self, descent: Descent) -> None:
        ws = self.ws = descent.ws
        self.descent, self.start = descent, descent.point()
        self.inputs = descent.u[ws.delay :]
        weight = np.diag(ws.R) + (np.diag(ws.R_du) if len(ws.R_du) else 0)
        # In these units, a step of 1 in one input costs about E.
        self.unit = np.tile(np.sqrt(ws.E / weight), len(self.inputs))
        self.gradient = self._gradients(0 * self.unit)[1]
        columns = [
            (self._gradients(step) - self._gradients(-step)) / 2e-5 for step in np.diag(1e-5 * self.unit)
        ]
        self.of_loss, self.of_all = ((H + H.T) / 2 for H in np.swapaxes(columns, 0, 1))
        self.usable = bool(np.isfinite(columns).all())
        descent.move_to(self.start)

    def _try(self, step: Floats, clip: bool = False) -> float:
        self.descent.move_to(self.start)
        self.inputs += step.reshape(self.inputs.shape)
        if clip:
            self.descent.clip_inputs()
        self.ws.run("roll_out")
        return self.descent.evaluate()

    def _gradients(self, step: Floats) -> Floats:
        ws, (T, nu), nx = self.ws, self.descent.u.shape, self.ws.x.shape[1]
        if self._try(step) == math.inf:
            return np.full((2, len(step)), np.nan)
        sigma = ws.sigma[ws.delay : T].flatten()
        # The last sweep turns any stage-wise gradient into one in the inputs, so give it L's as well.
        ws.g[: T + 1, :nx] += ws.l_x[: T + 1]
        ws.g[1 : T + 1, :nx] += self.descent.violations() * ws.x_penalty
        ws.g[:T, -nu:] += ws.l_u[:T]
        if len(ws.R_du):
            ws.g[: T - 1, -nu:] += ws.l_v[1:T]
        ws.run("gradient_sweep")
        return np.array([sigma, ws.sigma[ws.delay : T].ravel()]) * self.unit

    def set_blocks(self) -> None:
        """Twice the diagonal blocks of E's Hessian, without its negative eigenvalues."""
        values, vectors = np.linalg.eigh(self.of_loss)
        root = vectors * np.sqrt(np.maximum(values, 0)) / self.unit[:, None]
        by_stage = root.reshape(*self.inputs.shape, -1)
        self.ws.blocks[self.ws.delay : self.ws.T] = 2 * by_stage @ by_stage.transpose(0, 2, 1)

    def leave_saddle(self) -> bool:
        ws = self.ws
        on_bound = ((self.inputs <= ws.u_min) | (self.inputs >= ws.u_max)).ravel()
        movable = np.broadcast_to(ws.u_min < ws.u_max, self.inputs.shape).ravel()
        free = movable & (~on_bound | (np.abs(self.gradient) < 1e-6 * ws.E))
        values, vectors = np.linalg.eigh(self.of_all[np.ix_(free, free)])
        if not free.any() or values[0] > -1e-4 * ws.E:
            return False
        direction = np.zeros(len(free))
        direction[free] = vectors[:, 0] * np.sign(vectors[np.abs(vectors[:, 0]).argmax(), 0])
        cost = self._try(0 * direction)
        steps = [
            sign * 0.5**halvings * direction * self.unit for halvings in range(-1, 12) for sign in (1, -1)
        ]
        costs = [self._try(step, clip=True) for step in steps]
        if min(costs) < cost - 1e-9 * abs(cost):
            self._try(steps[int(np.argmin(costs))], clip=True)
            return True
        self.descent.move_to(self.start)
        return False
