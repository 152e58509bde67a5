"""Converge a plan by repeating the real-time iteration, damped while it is far and accelerated once near."""

import math

import numpy as np

from ...compiler.record import Record
from ...kernels.workspace import FAULT
from ...model.checks import Floats

_STEP_TOLERANCE, _CONVERGED = 1e-12, 1e-8
_HISTORY = 12


def barrier_cost(distance: Floats, tau: float, delta: Floats) -> float:
    """−τ log d for each finite d, continued quadratically below δ."""
    finite = np.isfinite(distance)
    distance, delta = distance[finite], np.broadcast_to(delta, distance.shape)[finite]
    below = np.minimum(distance / delta - 1, 0)
    return float(tau * np.sum(below * below / 2 - below - np.log(np.maximum(distance, delta))))


def _weighted(rows: Floats, weight: Floats) -> float:
    return float(np.vdot(rows @ weight, rows)) / 2


class Descent:
    """Works on the plan in a workspace. The plan keeps gaps between its stages, so no roll-out is needed."""

    def __init__(self, ws: Record) -> None:
        self.ws = ws

    @property
    def x(self) -> Floats:
        return np.asarray(self.ws.x[: self.ws.T + 1])

    @property
    def u(self) -> Floats:
        return np.asarray(self.ws.u[: self.ws.T])

    def point(self) -> Floats:
        return np.concatenate([self.x.ravel(), self.u.ravel()])

    def move_to(self, point: Floats) -> None:
        self.x[:] = point[: self.x.size].reshape(self.x.shape)
        self.u[:] = point[self.x.size :].reshape(self.u.shape)

    def clip_inputs(self) -> None:
        ws, before = self.ws, self.ws.u_held
        for row in self.u[ws.delay :]:
            if len(ws.du_max):
                row.clip(before - ws.du_max, before + ws.du_max, out=row)
            before = row.clip(ws.u_min, ws.u_max, out=row)

    def violations(self) -> Floats:
        """How far each state but the first is above (+) or below (−) its soft bounds."""
        later = self.x[1:]
        return later - later.clip(self.ws.x_min, self.ws.x_max) if self.ws.soft else np.zeros_like(later)

    def soft_cost(self) -> float:
        return float(np.sum(self.violations() ** 2 @ self.ws.x_penalty)) / 2

    def tracking_cost(self) -> float:
        """L."""
        ws, u = self.ws, self.u
        dx = self.x - ws.x_ref[: ws.T + 1]
        cost = _weighted(dx[:-1], ws.Q) + _weighted(dx[-1:], ws.P_N) + _weighted(u - ws.u_ref[: ws.T], ws.R)
        if len(ws.R_du):
            cost += _weighted(np.diff(u, axis=0, prepend=ws.u_held[None]), ws.R_du)
        if ws.barrier > 0:
            cost += barrier_cost(np.array([u - ws.u_min, ws.u_max - u]), ws.barrier, ws.delta)
        return cost + (self.soft_cost() if ws.soft else 0.0)

    def evaluate(self) -> float:
        """Build the QP at the plan. Returns L + E, or infinity where either has no meaning."""
        self.ws.status[...] = 0
        self.ws.run("relinearise")
        cost = self.tracking_cost() + float(self.ws.E)
        return math.inf if self.ws.status or not math.isfinite(cost) else cost

    def _step(self) -> Floats | None:
        ws = self.ws
        if ws.run("solve_qp") & FAULT:
            return None
        return np.concatenate([ws.best_x[: ws.T + 1].ravel(), ws.best_u[: ws.T].ravel()]) - self.point()

    def _scale(self) -> Floats:
        sizes = [np.broadcast_to(np.abs(part).max(axis=0), part.shape).ravel() for part in (self.x, self.u)]
        return np.concatenate(sizes) + 1e-3

    def descend(self, iterations: int, *, roll_out: bool = False) -> None:
        """Steps with a line search on cost + penalty · gaps, until the decrease is lost in rounding.

        With `roll_out`, every plan tried has no gaps.
        """
        ws = self.ws
        if roll_out:
            ws.run("roll_out")
        cost, penalty, length = self.evaluate(), 0.0, 1.0
        for _ in range(iterations):
            step = self._step() if cost < math.inf else None
            if step is None:
                return
            start, state_scale = self.point(), self._scale()[: self.x.shape[1]]
            gaps = np.abs(ws.defect[: ws.T] / state_scale).sum()
            model_change = float(np.int64(ws.run("trial_cost")).view(float)) - self.soft_cost()
            if gaps > 1e-12:
                penalty = max(2 * model_change / gaps, penalty / 2)
            expected = model_change - penalty * gaps
            if gaps < 1e-9 and -expected <= 1e-11 * abs(cost):
                return
            # With no penalty, nothing would stop a step from opening gaps as wide as it likes.
            weight = max(penalty, 1e-2 * abs(expected))
            merit = cost + weight * gaps
            length = min(1.0, 4 * length)
            while True:
                self.move_to(start + length * step)
                if roll_out:
                    ws.run("roll_out")
                cost = self.evaluate()
                reached = cost + weight * np.abs(ws.defect[: ws.T] / state_scale).sum()
                if reached <= merit + 0.1 * length * expected:
                    break
                length /= 2
                if length < 1e-7:
                    self.move_to(start)
                    return

    def converge(self) -> bool:
        """With gaps first, which suits an unstable plant. A plan with gaps can stray where no real one goes,
        so if that fails, start again without them."""
        start = self.point()
        self.descend(300)
        if self.polish():
            return True
        strayed = self.point()
        self.move_to(start)
        self.descend(300, roll_out=True)
        if self.polish():
            return True
        if self.evaluate() == math.inf:
            self.move_to(strayed)
        return False

    def polish(self) -> bool:
        """Anderson acceleration of the undamped iteration. Whether it reached a fixed point."""
        start, scale, start_cost = self.point(), self._scale(), self.evaluate()
        images: list[Floats] = []
        residuals: list[Floats] = []
        best, least, stalled = start, math.inf, 0
        while stalled < 2 * _HISTORY and least > _STEP_TOLERANCE:
            step = self._step() if self.evaluate() < math.inf else None
            if step is None:
                break
            images, residuals = (
                [*images[-_HISTORY:], self.point() + step],
                [*residuals[-_HISTORY:], step / scale],
            )
            size = float(np.abs(residuals[-1]).max())
            stalled = 0 if size < least / 2 else stalled + 1
            if size < least:
                best, least = images[-1], size
            mix = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-10)[0]
            self.move_to(images[-1] - mix @ np.diff(images, axis=0))
        self.move_to(best)
        converged = least < _CONVERGED and self.evaluate() <= start_cost + 1e-2 * abs(start_cost) + 1e-12
        if not converged:
            self.move_to(start)
        return converged
