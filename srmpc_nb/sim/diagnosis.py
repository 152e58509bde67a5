"""Whether caution and probing can pay on a problem, from its own predictions and a trial in closed loop."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model.checks import Floats
from ..offline import expected_loss, solve
from ..problem.objective import chosen_objective
from ..problem.problem import Problem
from ..problem.start import initial_belief, model_faults
from ..runtime.controller import Controller
from ..runtime.status import Status
from .savings import Saving, predict_savings, quiet_step
from .tables import format_table
from .trial import Trial, run_trial

WORTHWHILE_SAVING = 0.05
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


_NO_OUTLOOK = Outlook(math.nan, math.nan, math.nan, math.nan, False)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. Print it for a report. docs/evidence.md explains each field."""

    uncertainty: dict[str, Uncertainty]  #: Standard deviations of the states and learnt parameters.
    poorly_observable: tuple[str, ...]  #: What is poorly observable at the reference without probing.
    from_start: Outlook  #: The nominal and the self-reflective plan compared, from `x0`.
    at_reference: Outlook  #: The same, from the reference.
    first: Saving  #: The predicted saving in the first horizon.
    lasting: Saving  #: The predicted saving in a much later horizon.
    trial: Trial  #: The results of the simulated closed loops.
    not_finite: str  #: The part of the model that is not finite at the reference, if any.
    objective: str  #: The problem's default objective.

    @property
    def crossed(self) -> dict[str, float]:
        """The hard limits that ordinary MPC violated too often, each with its fraction of the samples."""
        return self.trial.crossed

    @property
    def _answer(self) -> bool | None:
        (saving, margin, _), (ordinary, other) = self.trial.saving, self.trial.diverged
        if ordinary or other:
            return None if ordinary and other else bool(ordinary)
        if self.crossed:
            return True
        if saving + margin < WORTHWHILE_SAVING:
            return False
        # Where the runs leave it open, but leave no doubt of the sign, the prediction decides.
        least = 0.0 if self.lasting.total >= WORTHWHILE_SAVING else WORTHWHILE_SAVING
        return True if saving - margin > least else None

    @property
    def conclusive(self) -> bool:
        """Whether the trial was clear enough for a verdict."""
        return self._answer is not None

    @property
    def worthwhile(self) -> bool:
        """Whether at least 5% is saved in the long run, or a hard limit needs a margin.

        Unless `conclusive` is true, this rests on the prediction alone.
        """
        return self.lasting.total >= WORTHWHILE_SAVING if self._answer is None else self._answer

    def _verdict(self) -> str:
        if not self.conclusive:
            return "Unknown: the trial cannot tell. Measure it with compare(), and more seeds."
        if self.crossed.keys() & self.trial.still_crossed.keys():
            return "Yes, but neither objective keeps the risk: widen the limit, or the inputs' bounds."
        if self.worthwhile:
            return f"Yes: the {self.objective} objective should pay. Measure by how much with compare()."
        once = " The start offers more, but only once." if self.first.total >= WORTHWHILE_SAVING else ""
        return (
            f'No: less than {WORTHWHILE_SAVING:.0%} should be saved for good.{once} Use objective="nominal".'
        )

    def _trial_notes(self) -> list[str]:
        trial, notes = self.trial, []
        if trial.saving.runs > 1:
            mean, margin, runs = trial.saving
            notes.append(f"In {runs} runs of {trial.samples} samples it saved {mean:z.0%} +/- {margin:.0%}.")
        names = ("Ordinary MPC", f"The {self.objective} objective")
        for name, crossed, diverged in zip(
            names, (trial.crossed, trial.still_crossed), trial.diverged, strict=True
        ):
            notes += [
                f"{name} crosses {limit} in {share:.1%} of the samples." for limit, share in crossed.items()
            ]
            notes += [f"{name} diverged in {diverged} runs."] * bool(diverged)
        return notes

    def __repr__(self) -> str:
        notes = self._trial_notes()
        savings = [["saved in one horizon", "by caution", "by probing", "in all", "of ordinary MPC's"]]
        for when, saving in (("the first", self.first), ("lasting", self.lasting)):
            if not math.isnan(saving.total):
                savings.append(
                    [when, *(f"{share:z.1%}" for share in saving[:3]), f"{saving.ordinary_cost:.3g}"]
                )
        stds = [["standard deviation", "no readings", "no probing", "probing"]]
        outlooks = {"from the start": self.from_start}
        if self.not_finite:
            notes.append(
                f"The model is not finite at the reference: {self.not_finite}. Give every state an x_ref."
            )
        else:
            notes.append(
                f"Poorly observable at the reference: {', '.join(self.poorly_observable) or 'nothing'}"
            )
            stds += [[name, *(f"{value:.3g}" for value in std)] for name, std in self.uncertainty.items()]
            outlooks["at the reference"] = self.at_reference
        for place, outlook in outlooks.items():
            if math.isnan(outlook.saving) and self.objective != "dual":
                notes.append(
                    f"The paper's loss has no meaning {place}: its controller would skip learning there."
                )
        tables = [format_table(table) for table in (savings, stds) if len(table) > 1]
        return "\n\n".join(["\n".join([self._verdict(), *notes]), *tables])


def diagnose(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Diagnosis:
    """Predict and test whether caution and probing beat ordinary MPC, and return a `Diagnosis`.

    The barrier is left out, since it moves the inputs off their bounds and so probes by accident. The
    predictions hold references and forecasts at their values at the end of the first horizon. With a cost or
    outputs, "the reference" is the steady state that ordinary MPC reaches. See docs/evidence.md.
    """
    initial_belief(problem, x0, cov0)
    problem = problem.replace(barrier=0)
    x_ref, u_ref, p = problem._reference_at(problem._span)
    held = (
        {}
        if problem.output_ref is None
        else {"output_ref": np.atleast_2d(problem.output_ref)[: problem._span + 1][-1]}
    )
    signature = problem.model._signature
    forecast = signature.split(problem.forecast, p[list(signature.indices(problem.forecast))])
    resting = problem.replace(x_ref=x_ref, u_ref=u_ref, forecast=forecast, **held)
    savings, objective = predict_savings(resting, x0, cov0), str(chosen_objective(problem, None))
    x_ref = savings.rest if problem._has_traced_costs else x_ref

    states, learnt = problem.model.state_names, problem.model._signature.labels(problem.estimate)
    names = [*states, *(f"{name} (parameter)" if name in states else name for name in learnt)]
    stds, hidden, at_reference = np.full((3, len(names)), np.nan), np.zeros(len(names), bool), _NO_OUTLOOK
    not_finite = model_faults(problem, x_ref, u_ref.clip(problem.u_min, problem.u_max), p)
    if not not_finite:
        blind, passive, active = (
            Controller(resting, x_ref, cov0, objective=each, qp_solver="riccati")
            for each in ("nominal", "nominal", objective)
        )
        stds = np.array([_final_std(blind, readings=False), _final_std(passive), _final_std(active)])
        if passive.status & Status.MODEL_NOT_FINITE:
            not_finite = "the samples that follow it"
        else:
            hidden = _poorly_observable(stds[0], stds[1], passive._ws.C_now, passive._ws.V_now)
            at_reference = _outlook(resting, x_ref, cov0)
    return Diagnosis(
        uncertainty={name: Uncertainty(*std) for name, std in zip(names, stds.T.tolist(), strict=True)},
        poorly_observable=tuple(itertools.compress(names, hidden)),
        from_start=_outlook(problem, x0, cov0),
        at_reference=at_reference,
        first=savings.first,
        lasting=savings.lasting,
        trial=run_trial(problem, x0, cov0),
        not_finite=not_finite,
        objective=objective,
    )


def _poorly_observable(blind_std: Floats, std: Floats, C: Floats, V: Floats) -> Any:
    """What the readings hardly narrow, unless it is known better than one of them could tell, or exactly."""
    information = np.diag(C.T @ np.linalg.solve(V, C))
    finer_than_a_reading = (information > 0) & (std**2 * information <= 1)
    return (std > POORLY_OBSERVABLE * blind_std) & ~finer_than_a_reading & (std > 1e-12 * std.max())


def _final_std(controller: Controller, readings: bool = True) -> Floats:
    problem = controller.problem
    # A slow sensor makes a sawtooth, so average over one tooth. One much slower than the plan is no help.
    period = min(max(*problem.measure_every, 1), 10 * problem._span)
    variances = []
    for _ in range(max(problem._delays) + problem._span + period):
        quiet_step(controller, readings)
        variances.append(controller.cov.diagonal())
    return np.sqrt(np.mean(variances[-period:], axis=0).clip(0))


def _outlook(problem: Problem, x0: ArrayLike, cov0: ArrayLike) -> Outlook:
    nominal, probing = (solve(problem, x0, cov0, objective=each) for each in ("nominal", "self-reflective"))
    converged = nominal.converged and probing.converged
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            without, remaining = (
                expected_loss(problem, x0, cov0, plan.u, objective="self-reflective")[0]
                for plan in (nominal, probing)
            )
    except (RuntimeWarning, ValueError):  # Y is not definite, or the model is not finite
        return _NO_OUTLOOK._replace(converged=converged)
    total = nominal.cost + without
    saving = (total - probing.cost) / total if total > 0 else 0.0
    return Outlook(without, remaining, probing.cost - remaining - nominal.cost, saving, converged)
