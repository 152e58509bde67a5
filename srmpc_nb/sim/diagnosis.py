"""Whether probing can pay on a problem, from its own predictions and with no random numbers."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model.checks import Floats
from ..offline import expected_loss, solve
from ..problem.problem import Problem
from ..problem.start import initial_belief
from ..runtime.controller import Controller
from .tables import format_table

WORTHWHILE_SAVING = 0.05  # of L + E
POORLY_OBSERVABLE = 0.5  # the share of the standard deviation that the readings leave


class Uncertainty(NamedTuple):
    """The filter's standard deviation of a state or parameter, after a horizon at the reference."""

    no_readings: float
    no_probing: float
    probing: float


class Outlook(NamedTuple):
    """One horizon under the nominal plan and under the self-reflective one. NaN where E has no meaning."""

    loss_without_probing: float  # E
    loss_with_probing: float
    probing_cost: float  # the rise in the tracking cost L
    saving: float  # the fall in L + E, as a share of it
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Print it for a report."""

    uncertainty: dict[str, Uncertainty]  # the states, and then the learnt parameters
    poorly_observable: tuple[str, ...]  # at the reference, with no probing
    from_start: Outlook
    at_reference: Outlook

    @property
    def worthwhile(self) -> bool:
        """Whether probing is predicted to save at least 5%, from the start or at the reference."""
        return any(outlook.saving >= WORTHWHILE_SAVING for outlook in (self.from_start, self.at_reference))

    def __repr__(self) -> str:
        stds = [["standard deviation", "no readings", "no probing", "probing"]]
        stds += [[name, *(f"{value:.3g}" for value in std)] for name, std in self.uncertainty.items()]
        losses = [["over one horizon", "loss, no probing", "loss, probing", "cost of probing", "net saving"]]
        notes = []
        for place, outlook in (("from the start", self.from_start), ("at the reference", self.at_reference)):
            if math.isnan(outlook.saving):
                notes.append(
                    f"The expected loss has no meaning {place}: a controller would skip learning there."
                )
                continue
            losses.append([place, *(f"{value:.3g}" for value in outlook[:3]), f"{outlook.saving:z.1%}"])
            if not outlook.converged:
                notes.append(f"The plans {place} did not converge, so their figures are rough.")
        if self.worthwhile:
            verdict = "Yes: the self-reflective objective should pay. Measure by how much with compare()."
        else:
            verdict = (
                f'No: probing is not predicted to save {WORTHWHILE_SAVING:.0%}. Use objective="nominal".'
            )
        hidden = f"Poorly observable at the reference: {', '.join(self.poorly_observable) or 'nothing'}"
        tables = [format_table(table) for table in (stds, losses) if len(table) > 1]
        return "\n\n".join(["\n".join([verdict, hidden, *notes]), *tables])


def diagnose(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Diagnosis:
    """What is poorly observable at the reference, and whether the self-reflective objective is worth it.

    The barrier is left out, since it moves the inputs off their bounds and so probes by accident.
    A preview counts by its row at the end of the first horizon.
    """
    initial_belief(problem, x0, cov0)
    problem = problem.replace(barrier=0)
    x_ref, u_ref, _ = problem._reference_at(problem.horizon)
    resting = problem.replace(x_ref=x_ref, u_ref=u_ref)
    blind, passive, active = (
        Controller(resting, x_ref, cov0, objective=objective, qp_solver="riccati")
        for objective in ("nominal", "nominal", "self-reflective")
    )
    stds = [_final_std(blind, readings=False), _final_std(passive), _final_std(active)]
    hidden = _poorly_observable(stds[0], stds[1], passive._ws.C_now, passive._ws.V_now)
    states, learnt = problem.model.state_names, problem.model._signature.labels(problem.estimate)
    names = [*states, *(f"{name} (parameter)" if name in states else name for name in learnt)]
    return Diagnosis(
        uncertainty={
            name: Uncertainty(*std) for name, std in zip(names, np.transpose(stds).tolist(), strict=True)
        },
        poorly_observable=tuple(itertools.compress(names, hidden)),
        from_start=_outlook(problem, x0, cov0),
        at_reference=_outlook(resting, x_ref, cov0),
    )


def _poorly_observable(blind_std: Floats, std: Floats, C: Floats, V: Floats) -> Any:
    """What the readings hardly narrow, unless it is known better than one of them could tell, or exactly."""
    information = np.diag(C.T @ np.linalg.solve(V, C))
    finer_than_a_reading = (information > 0) & (std**2 * information <= 1)
    return (std > POORLY_OBSERVABLE * blind_std) & ~finer_than_a_reading & (std > 1e-12 * std.max())


def _final_std(controller: Controller, readings: bool = True) -> Floats:
    """In a closed loop whose readings are just what the filter expects, or are all missing."""
    problem, ws = controller.problem, controller._ws
    # A slow sensor makes a sawtooth, so average over one tooth. One much slower than the plan is no help.
    period = min(max(problem.measure_every), 10 * problem.horizon)
    variances = []
    for _ in range(problem.input_delay + problem.horizon + period):
        controller.prepare()
        controller.feedback(np.where(readings & (ws.wait == 0), ws.y_expected, np.nan))
        variances.append(controller.cov.diagonal())
    return np.sqrt(np.mean(variances[-period:], axis=0).clip(0))


def _outlook(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Outlook:
    nominal, probing = solve(problem, x0, cov0, objective="nominal"), solve(problem, x0, cov0)
    converged = nominal.converged and probing.converged
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            without, remaining = (expected_loss(problem, x0, cov0, plan.u)[0] for plan in (nominal, probing))
    except (RuntimeWarning, ValueError):  # Y is not definite, or the model is not finite
        return Outlook(math.nan, math.nan, math.nan, math.nan, converged)
    total = nominal.cost + without
    saving = (total - probing.cost) / total if total > 0 else 0.0
    return Outlook(without, remaining, probing.cost - remaining - nominal.cost, saving, converged)
