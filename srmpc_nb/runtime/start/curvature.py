"""The Hessian of E at a plan: the preconditioner of every real-time step, and the way off a saddle.

It is taken in v_k = Δu_k − K_k Δξ_k, the part of a step that the Riccati feedback K does not explain. In Δu
itself it grows with the square of an unstable mode, and its blocks would hold back the very feedback that
keeps such a plant up.
"""

import math

import numpy as np

from ...compiler.placement import packed, unpacked
from ...model.checks import Floats
from ..loading import input_delays
from .descent import Descent

_DIFFERENCE = 1e-5

# A block is at most so many times the nominal curvature Y. A loss that falls as 1/u² needs 6. Far more
# comes from a plan on which Y is nearly singular, and would freeze the plan long after that has passed.
_MOST_DAMPING = 10.0


class Curvature:
    """Each array with a first axis of 2 holds E's and then L + E's. A stage's variables are w = (ξ, u)."""

    def __init__(self, descent: Descent) -> None:
        """The plan must just have been evaluated."""
        ws = self.ws = descent.ws
        self.descent, self.start, self.loss = descent, descent.point(), float(ws.E)
        sizes = ws.layout.constants
        self.nc, self.nu, self.nv = sizes["nc"], sizes["nu"], sizes["nv"]
        self.states = slice(self.nv, self.nv + sizes["nx"])
        self.multipliers = np.array(ws.multiplier[: ws.T + 1])
        self.gains, self.Y_roots = self._nominal_feedback()
        weight = np.diag(ws.common_hessian)[self.nc :]
        if sizes["traced_costs"]:
            weight = np.median(np.sum(self.Y_roots[ws.longest_delay - ws.delay :] ** 2, axis=2), axis=0)
        self.unit = np.sqrt(self.loss / weight)  # a step of this size in one input costs about E
        if sizes["traced_costs"]:
            self.unit = np.minimum(self.unit, ws.scale[-self.nu :])

        J, gradients = self._jacobians(), self._gradients()
        self.response = self._response(J)
        self.costates = np.zeros((2, ws.T + 1, self.nc))
        self.costates[:, -1] = gradients[:, -1, : self.nc]
        for k in reversed(range(ws.T)):
            slope = gradients[:, k] + self.costates[:, k + 1] @ J[k]
            self.costates[:, k] = slope[:, : self.nc] + slope[:, self.nc :] @ self.gains[k]

        self.in_the_step = self._noise_curvature() if sizes["curved_noise"] else 0
        self.slope = self._lagrangian_slope(0 * self.response[0])[1]
        steps = (_DIFFERENCE * column for column in self.response)
        columns = np.array([self._lagrangian_slope(step) - self._lagrangian_slope(-step) for step in steps])
        self.hessians = (columns.transpose(1, 0, 2) + columns.transpose(1, 2, 0)) / (4 * _DIFFERENCE)
        self.usable = bool(np.isfinite(columns).all())
        descent.move_to(self.start)

    def _noise_curvature(self) -> Floats:
        """The part of E's Hessian that each step computes for itself."""
        moves = self.response[:, :-1, self.nv :]
        pulls = np.einsum("kab,ikb->ika", unpacked(self.ws.noise_curvature[: self.ws.T]), moves)
        return np.asarray(np.tensordot(pulls, moves, ((1, 2), (1, 2))))

    def _violated(self) -> Floats:
        """The side, ±1 or 0, on which each row has a quadratic penalty to pay."""
        ws, stages = self.ws, slice(self.ws.T + 1)
        return np.asarray(((ws.over[stages] > 0) * 1.0 - (ws.under[stages] > 0)) * np.isfinite(ws.spring))

    def _nominal_feedback(self) -> tuple[Floats, Floats]:
        """K, and the Cholesky factor of Y. Only pinned inputs are held."""
        ws, pinned = self.ws, self.ws.u_min == self.ws.u_max
        ws.weight[: ws.T + 1] = np.abs(self._violated()) * ws.penalty
        ws.weight[:, : self.nu] = np.where(pinned, 1e100, 0)
        ws.set(learning=0)
        ws.run("factorise_qp", int(ws.T))
        factors, gains = ws.Y_factor[ws.delay : ws.T], np.array(ws.gain[: ws.T])
        gains[: ws.delay] = 0
        pivots = np.where(pinned, 1, factors.diagonal(axis1=1, axis2=2))
        return gains, (np.tril(factors, -1) + np.eye(self.nu)) / np.sqrt(pivots)[:, None]

    def _jacobians(self) -> Floats:
        J = np.tile(np.eye(self.nc, self.nc + self.nu), (self.ws.T, 1, 1))
        J[:, : self.nv] = np.eye(self.nv, self.nc + self.nu, self.nc)
        J[:, self.states, self.nv :] = self.ws.J[: self.ws.T]
        return J

    def _gradients(self) -> Floats:
        """In each stage's variables, with the other stages held."""
        ws, T = self.ws, self.ws.T
        # The solver's own gradient, with the penalties exact and each other limit's force held.
        kept = {name: getattr(ws, name).copy() for name in ("side", "multiplier")}
        springs, first = np.isfinite(ws.spring), self.nu + self.nv
        ws.multiplier[: T + 1] = self.multipliers
        ws.side[: T + 1] = np.where(springs, self._violated(), np.sign(self.multipliers))
        ws.side[:, :first] = 0
        ws.set(stiffness=np.where(springs, np.inf, 0))
        ws.run("weigh_rows")
        ws.set(**kept)
        gradients = np.zeros((2, T + 1, self.nc + self.nu))
        gradients[0, :, self.nv :], gradients[1] = ws.g[: T + 1], ws.residual[: T + 1]
        gradients[:, T, self.nc :] = 0
        return gradients

    def _response(self, J: Floats) -> Floats:
        """The Δw of every stage, for one unit of each v that is free."""
        ws, nc = self.ws, self.nc
        count = (ws.T - ws.delay) * self.nu
        response = np.zeros((count, ws.T + 1, nc + self.nu))
        for k in range(ws.delay, ws.T):
            movable = (ws.u_min < ws.u_max) & (k >= input_delays(ws))
            kick = np.eye(count, self.nu, (ws.delay - k) * self.nu) * self.unit * movable
            response[:, k, nc:] = response[:, k, :nc] @ self.gains[k].T + kick
            response[:, k + 1, :nc] = response[:, k] @ J[k].T
        return response

    def _move(self, step: Floats) -> None:
        self.descent.move_to(self.start)
        self.descent.x[:] += step[:, self.states]
        self.descent.u[:] += step[:-1, self.nc :]

    def _lagrangian_slope(self, step: Floats) -> Floats:
        """In v. The multipliers stay fixed, so its differences are the Hessian with no roll-out."""
        self._move(step)
        if self.descent.evaluate() == math.inf:
            return np.full((2, len(self.response)), np.nan)
        slopes = self._gradients()
        slopes[:, :-1] += np.einsum("oki,kij->okj", self.costates[:, 1:], self._jacobians())
        slopes[:, :, : self.nc] -= self.costates
        return slopes.reshape(2, -1) @ self.response.reshape(len(self.response), -1).T

    def set_blocks(self) -> None:
        """Twice the diagonal blocks of E's Hessian, without its negative eigenvalues, as weights on Δw."""
        ws = self.ws
        values, vectors = np.linalg.eigh(self.hessians[0] - self.in_the_step)
        root = (vectors * np.sqrt(values.clip(0))).reshape(-1, self.nu, len(values)) / self.unit[:, None]
        relative = np.linalg.solve(self.Y_roots, root)
        ratios, axes = np.linalg.eigh(2 * relative @ relative.swapaxes(1, 2))
        root = self.Y_roots @ (axes * np.sqrt(ratios.clip(0, _MOST_DAMPING))[:, None])
        gains = self.gains[ws.delay :]
        v_of_w = np.concatenate([-gains, np.tile(np.eye(self.nu), (len(gains), 1, 1))], axis=2)
        ws.blocks[ws.delay : ws.T] = packed(v_of_w.swapaxes(1, 2) @ (root @ root.swapaxes(1, 2)) @ v_of_w)

    def _cost_after(self, step: Floats) -> float:
        """With the gaps and violations that the step opens priced by the multipliers."""
        self._move(step)
        self.descent.clip_inputs()
        cost = self.descent.evaluate()
        gaps = float(np.vdot(self.costates[1, 1:, self.states], self.ws.defect[: self.ws.T]))
        gaps += 2 * float(self.descent.violations().sum(axis=0) @ np.abs(self.multipliers).max(axis=0))
        return cost + gaps if cost < math.inf else cost

    def leave_saddle(self) -> bool:
        """Move the plan along the most negative curvature, if that lowers the cost."""
        ws = self.ws
        inputs = self.descent.u[ws.delay :]
        on_bound = ((inputs <= ws.u_min) | (inputs >= ws.u_max)).ravel()
        free = ~on_bound | (np.abs(self.slope) < 1e-6 * self.loss)
        values, vectors = np.linalg.eigh(self.hessians[1][np.ix_(free, free)])
        if not free.any() or values[0] > -1e-4 * self.loss:
            return False
        downhill = vectors[:, 0] * np.sign(vectors[np.abs(vectors[:, 0]).argmax(), 0])
        direction = np.tensordot(downhill, self.response[free], 1)
        steps = [0 * direction] + [
            sign * 0.5**halvings * direction for halvings in range(12) for sign in (1, -1)
        ]
        # Rounding must not choose between mirror images.
        costs = np.array([self._cost_after(step) for step in steps])
        chosen = int(np.argmax(costs <= costs.min() + 1e-9 * abs(costs[0])))
        self._cost_after(steps[chosen])
        return chosen > 0
