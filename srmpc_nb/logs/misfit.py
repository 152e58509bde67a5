"""How badly a vector of unknowns explains some logs, with the exact gradient and Fisher's information."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..compiler.tree import WIDTH
from ..kernels.codes import MEASUREMENT_REJECTED, MODEL_NOT_FINITE
from ..layout.constants import MOST_SUBSTEPS
from ..layout.record import Record
from ..model.checks import Floats
from ..model.signature import flat
from ..problem.filtering import checked_filtering
from ..problem.objective import chosen_objective
from ..problem.problem import Problem
from ..problem.start import prior_cov
from . import following
from .information import Indices, Information
from .pieces import Pieces


class Score(NamedTuple):
    value: float  # half the sum of squares, or the negative log-likelihood but for a constant
    information: Information
    readings: int

    @property
    def gradient(self) -> Floats:
        return self.information.total(self.information.gradients)


def correlations(cov: Floats) -> Floats:
    std = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    return np.asarray(cov / np.outer(std, std))


class Misfit:
    """The unknowns are the parameters, the variances of W and V that are not 0, and each log's first state.

    A parameter that is fitted is constant, even if the problem learns it. W and V keep their correlations.
    """

    def __init__(
        self, problem: Problem, names: list[str], logs: list[Pieces], tick: Callable[[], object]
    ) -> None:
        self.problem, self.logs, self._tick = problem, logs, tick
        signature, nx = problem.model._signature, problem.model.nx
        self._places, self._params = signature.indices(names), flat(problem.model._params)
        self._learnt = signature.indices(problem.estimate)
        self._noises = [np.zeros((0, 0)) if callable(noise) else noise for noise in (problem.W, problem.V)]
        self._noisy = [np.flatnonzero(np.diag(noise)) for noise in self._noises]
        self.params = np.arange(len(self._places))
        self.noise = len(self.params) + np.arange(sum(map(len, self._noisy)))
        self.starts = len(self.params) + len(self.noise) + np.arange(len(logs) * nx).reshape(-1, nx)
        filtering = checked_filtering(problem, chosen_objective(problem, None), None, math.inf, adapt=False)
        self._records = [
            following.new_record(problem, "fit", filtering)
            for _ in range(0, len(self.params) + len(self.noise) + nx, WIDTH)
        ]
        constant = nx + np.flatnonzero(np.isin(self._learnt, self._places))
        self._prior = prior_cov(problem)
        for matrix in (self._prior, *(ws.W_estimated for ws in self._records)):
            matrix[constant, constant] = 0
        self.layout, self.substeps = self._records[0].layout, 1
        self._hold_substeps()

    def _hold_substeps(self) -> None:
        """A search needs a smooth misfit, so the kernels may not change their number."""
        for ws in self._records if self.problem.model.substeps is None else ():
            ws.set(extra_substeps=self.substeps - 1, rates_checked=[0, np.inf], motion_checked=np.inf)

    def raise_substeps(self, unknowns: Floats, filtering: bool, most: int = MOST_SUBSTEPS) -> bool:
        """To what the logs need under these unknowns, if the model leaves them open. Whether they rose."""
        if self.problem.model.substeps is not None:
            return False
        ws, before = self._records[0], self.substeps
        ws.set(rates_checked=0, motion_checked=0)
        self.errors(unknowns, filtering)
        self.substeps = max(before, min(1 + int(ws.extra_substeps), most))
        self._hold_substeps()
        return self.substeps > before

    def readings(self) -> Floats:
        """Of all logs, with NaN for a missing one."""
        return np.concatenate([pieces.y[pieces.reads] for pieces in self.logs])

    def guess(self, starts: Floats) -> Floats:
        variances = (np.diag(noise)[noisy] for noise, noisy in zip(self._noises, self._noisy, strict=True))
        return np.concatenate([self._params[list(self._places)], *variances, starts.ravel()])

    def noises(self, unknowns: Floats) -> list[Floats]:
        """W and V. Each is empty where it is a function."""
        found = []
        for noise, noisy, variances in zip(
            self._noises, self._noisy, np.split(unknowns[self.noise], [len(self._noisy[0])]), strict=True
        ):
            std = np.zeros(len(noise))
            std[noisy] = np.sqrt(variances)
            found.append(correlations(noise) * np.outer(std, std))
        return found

    def _seed(self, lanes: dict[str, Floats], unknown: int, unknowns: Floats) -> None:
        """One lane of the slopes of the first state, its covariance, the parameters and the noise."""
        nx = self.problem.model.nx
        if unknown in self.params:
            lanes["params"][self._places[unknown]] = 1
            lanes["estimate"][nx:] = np.equal(self._learnt, self._places[unknown])
        elif unknown in self.noise:
            of_V = unknown - len(self.params) >= len(self._noisy[0])
            i, noise = (
                np.concatenate(self._noisy)[unknown - len(self.params)],
                self.noises(unknowns)[int(of_V)],
            )
            for name in ("V",) if of_V else ("W_estimated", "cov"):
                for line in (lanes[name][i], lanes[name][:, i]):
                    line[: len(noise)] += noise[i] / (2 * unknowns[unknown])
        else:
            lanes["estimate"][(unknown - self.starts[0, 0]) % nx] = 1

    def _start(self, unknowns: Floats, log: int, directions: Indices, filtering: bool) -> list[Record]:
        """The first state is as uncertain as one sample's noise."""
        params, (W, V), cov = (
            self._params.copy(),
            self.noises(unknowns),
            self._prior.copy(),
        )
        params[list(self._places)], cov[: len(W), : len(W)] = unknowns[self.params], W
        estimate = np.r_[unknowns[self.starts[log]], self.problem._theta_of(params)]
        records = self._records[: max(-(-len(directions) // WIDTH), 1)]
        for first, ws in zip(range(0, len(records) * WIDTH, WIDTH), records, strict=True):
            ws.set(params=params, filtering=filtering)
            ws.W_estimated[: len(W), : len(W)], ws.V[: len(V), : len(V)] = W, V
            following.start(ws, self.logs[log], estimate, cov)
            slopes = {name: ws.slopes(name) for name in ("params", "estimate", "cov", "W_estimated", "V")}
            for field in slopes.values():
                field[...] = 0
            for lane, unknown in enumerate(directions[first : first + WIDTH].tolist()):
                self._seed({name: field[..., lane] for name, field in slopes.items()}, unknown, unknowns)
        return records

    def score(self, unknowns: Floats, free: Indices, filtering: bool) -> Score | None:
        """In the unknowns whose indices are `free`, in order, with all first states or none.

        None where the model is not finite.
        """
        self._tick()
        nx, ny = self.problem.model.nx, self.problem._ny
        shared = int(np.searchsorted(free, self.starts[0, 0]))
        own_places = np.arange(shared, len(free)).reshape(len(self.logs), -1)
        places = np.c_[np.tile(np.arange(shared), (len(self.logs), 1)), own_places]
        value, count, gradients = 0.0, 0, np.zeros(places.shape)
        blocks = np.zeros((len(places), ny, places.shape[1], places.shape[1]))
        for log, (pieces, own, gradient, block) in enumerate(
            zip(self.logs, places, gradients, blocks, strict=True)
        ):
            records = self._start(unknowns, log, free[own], filtering)
            ws, spent = records[0], np.zeros(ny, int)
            for rows in following.follow(records, pieces):
                if (ws.row_status[rows] & (MODEL_NOT_FINITE | MEASUREMENT_REJECTED)).any():
                    return None
                present = ~np.isnan(ws.row_innovation[rows])
                terms: list[Any] = [("row_residual", 1.0, ws.row_residual[rows])]
                value += np.vdot(terms[0][2], terms[0][2]) / 2
                if filtering:
                    # Half of a variance's logarithm counts as a residual whose value is 1.
                    precision, counts = ws.row_precision[rows], np.ones(present.shape)
                    if spent.min() < nx:
                        # The first state can match the first readings, and no noise may gain by that.
                        counts *= spent + present.cumsum(axis=0) > nx
                    terms.append(("row_precision", (-0.5 * counts / precision)[..., None], counts))
                    value -= np.vdot(counts, np.log(precision)) / 2
                for name, factor, weights in terms:
                    slopes = np.concatenate([each.slopes(name)[rows] for each in records], axis=2)
                    slopes = (factor * slopes[..., : len(own)]).transpose(1, 0, 2)
                    gradient += np.einsum("rna,nr->a", slopes, weights)
                    block += slopes.transpose(0, 2, 1) @ slopes
                spent += present.sum(axis=0)
            count += int(spent.sum())
        finite = np.isfinite(value + gradients.sum() + blocks.sum())
        return Score(float(value), Information(blocks, gradients, places, shared), count) if finite else None

    def errors(self, unknowns: Floats, filtering: bool) -> list[tuple[Floats, Floats]]:
        """For each log, the readings that were expected, and the residuals with NaN for a missing one."""
        found = []
        for log, pieces in enumerate(self.logs):
            (ws,) = self._start(unknowns, log, np.zeros(0, int), filtering)
            parts = [
                (
                    ws.row_expected[rows].copy(),
                    np.where(np.isnan(ws.row_innovation[rows]), np.nan, ws.row_residual[rows]),
                )
                for rows in following.follow([ws], pieces)
            ]
            expected, residuals = map(np.concatenate, zip(*parts, strict=True))
            found.append((expected, residuals))
        return found
