"""Converge a plan by repeating the real-time iteration, damped while it is far and accelerated once near."""

import math

import numpy as np

from ...compiler.record import Record
from ...kernels.workspace import FAULT
from ...model.checks import Floats
from ..loading import input_delays

_STEP_TOLERANCE, _CONVERGED = 1e-12, 1e-8
_FEASIBLE = 1e-7
_HISTORY = 12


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
        ws, before, delays = self.ws, self.ws.u_held, input_delays(self.ws)
        for k, row in enumerate(self.u):
            rated = row.clip(before - ws.du_max, before + ws.du_max) if len(ws.du_max) else row
            before = row[:] = np.where(k < delays, row, rated.clip(ws.u_min, ws.u_max))

    def tracking_cost(self) -> float:
        """L."""
        self.ws.run("load_plan")
        self.ws.run("price_plan")
        return float(self.ws.tally[: self.ws.T + 1, :2].sum())

    def evaluate(self) -> float:
        """Build the QP at the plan. Returns L + E, or infinity where either has no meaning."""
        self.ws.status[...] = 0
        self.ws.run("relinearise")
        cost = self.tracking_cost() + float(self.ws.E)
        if self.ws.layout.constants["guards"] and not self.ws.status:
            self.ws.run("prepare_qp")  # pricing took the margins out of the rows
        return math.inf if self.ws.status or not math.isfinite(cost) else cost

    def expected_cost(self) -> float:
        """At a plan that has just been evaluated. D's terms in w and r only stand for the limits."""
        ws, cost = self.ws, self.tracking_cost() + float(self.ws.E)
        if ws.layout.constants["dual"]:
            terms, fed = (ws.row_weight * ws.row_spread**2)[: ws.T + 1], ws.layout.constants["n_fed"]
            cost -= float(terms[:-1, :fed].sum() + terms[:, fed:].sum()) / 2
        return cost

    def qp_step(self) -> Floats | None:
        """The QP's. The plan stays where it is."""
        ws, start = self.ws, self.point()
        if ws.run("solve_qp") & FAULT:
            return None
        ws.run("take_step")
        step = self.point() - start
        self.move_to(start)
        return step

    def _penalties(self) -> float:
        """Of the soft limits, at the plan or, once the QP is solved, at its step."""
        self.ws.run("price_rows")
        ws, stages = self.ws, slice(self.ws.T + 1)
        cost = float(ws.tally[stages, 1].sum())
        if ws.layout.constants["guards"]:
            fed = ws.layout.constants["n_fed"]
            beyond = np.stack([ws.over[stages, fed:], ws.under[stages, fed:]], axis=1)
            springs = ws.apron[stages] * (beyond + ws.apron_start[stages]).clip(0) ** 2
            cost += float(springs[..., (ws.penalty + ws.linear_penalty)[fed:] > 0].sum()) / 2
        return cost

    def _model_cost(self) -> float:
        """The solved QP's objective."""
        ws, sizes = self.ws, self.ws.layout.constants
        ws.run("add_curvature_pull")
        cost = float(ws.tally[: ws.T + 1, 0].sum()) + self._penalties()
        if sizes["learns"]:
            e = float(np.vdot(ws.g[: ws.T + 1], ws.dw[: ws.T + 1, sizes["nv"] :]))
            cost += e + float(ws.rho) * e * e / 2
        return cost

    def violations(self) -> Floats:
        """Of each hard limit but the inputs', at the plan or, once the QP is solved, at its step."""
        ws, sizes = self.ws, self.ws.layout.constants
        hard = (ws.penalty + ws.linear_penalty == 0) & (
            np.arange(len(ws.penalty)) >= sizes["nu"] + sizes["nv"]
        )
        return np.asarray(np.maximum(ws.over[: ws.T + 1], ws.under[: ws.T + 1]).clip(0) * hard)

    def _row_scale(self, scale: Floats) -> Floats:
        """How much each row changes if all variables move by their sizes."""
        ws, sizes = self.ws, self.ws.layout.constants
        of_z = np.r_[scale[: sizes["nx"]], np.zeros(sizes["nt"]), scale[-sizes["nu"] :]]
        rows, variables = sizes["limits.jacobian_at"].T
        slopes = np.abs(ws.c_z[: ws.T + 1]).max(axis=0)
        constraints = np.bincount(rows, slopes * of_z[variables], sizes["limits.n_rows"])
        simple = np.r_[np.ones(sizes["nu"] + sizes["nv"]), of_z[: sizes["n_bounded"]]]
        return np.r_[simple, np.maximum(constraints + np.abs(ws.c[: ws.T + 1]).max(axis=0), 1e-300)]

    def is_feasible(self) -> bool:
        """At a plan that has just been evaluated."""
        self.ws.run("load_rows")  # with no margins
        return bool((self.violations() <= _FEASIBLE * self._row_scale(self.scale())).all())

    def size_of(self, step: Floats) -> float:
        return float(np.abs(step / self.scale()).max())

    def curvature_of_step(self) -> float:
        """Δuᵀ Y Δu of the solved QP, roughly, and without its rows."""
        ws, stages = self.ws, slice(self.ws.delay, self.ws.T)
        inputs = self.u.shape[1]
        return float(np.sum((ws.dw[stages, -inputs:] * ws.firmness[stages, :inputs]) ** 2))

    def scale(self) -> Floats:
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
            if cost == math.inf:
                return
            start, scale = self.point(), self.scale()
            scales = scale[: self.x.shape[1]], self._row_scale(scale)
            gaps, penalties = self._gaps(*scales), self._penalties()
            step = self.qp_step()
            if step is None:
                return
            model_change = self._model_cost() - penalties
            closed = max(gaps - float((self.violations() / scales[1]).sum()), 0.0)
            if closed > 1e-12:
                penalty = max(2 * model_change / closed, penalty / 2)
            expected = model_change - penalty * closed
            if closed < 1e-9 and -expected <= 1e-11 * abs(cost):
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
                if cost + weight * self._gaps(*scales) <= merit + 0.1 * length * expected:
                    break
                length /= 2
                if length < 1e-7:
                    self.move_to(start)
                    return

    def _gaps(self, state_scale: Floats, row_scale: Floats) -> float:
        """How far the plan is from following the model and keeping its hard limits."""
        defects = np.abs(self.ws.defect[: self.ws.T] / state_scale)
        return float(defects.sum() + (self.violations() / row_scale).sum())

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
        start, scale, start_cost = self.point(), self.scale(), self.evaluate()
        images: list[Floats] = []
        residuals: list[Floats] = []
        best, least, stalled = start, math.inf, 0
        while stalled < 2 * _HISTORY and least > _STEP_TOLERANCE:
            step = self.qp_step() if self.evaluate() < math.inf else None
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
