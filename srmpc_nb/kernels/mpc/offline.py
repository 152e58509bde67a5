"""What `solve` and `expected_loss` run."""

from ..codes import FAULT, LEARNING_SKIPPED
from ..language import rare, rolled
from ..objectives.loss import KEPT
from ..objectives.sweeps import run_sweeps
from ..objectives.tail import start_tail
from ..sqp.flags import judge_limits
from ..sqp.linearise import build_qp, evaluate_stages, linearise
from ..sqp.nlp import Nlp
from ..sqp.start import converge, roll_out, settle_weights
from .fields import Pending, Search, SecondPlan
from .schedule import plan_levels
from .start import plan_first


@rare
def solve_plan(
    nlp: Nlp, pending: Pending, second: SecondPlan, search: Search, tolerance: float, most: int
) -> None:
    """A first plan, with its flags and with the objective's term at it."""
    sqp = nlp.sqp
    plan_first(nlp, pending, second, tolerance, most)
    if search.has_discrete:
        build_qp(nlp, linearise(nlp), KEPT)
        plan_levels(nlp, search)
        sqp.linearisations = 0
        converge(nlp, tolerance, most)
    status = sqp.status
    if nlp.limits.n_rows > nlp.limits.n_fed and not status & FAULT:
        status |= judge_limits(nlp)
    sqp.status = 0
    build_qp(nlp, linearise(nlp), KEPT)
    sqp.status |= status


@rare
def evaluate_inputs(nlp: Nlp) -> None:
    """The objective's term for the plan's inputs as they are, even where it has no meaning."""
    integrator = nlp.integrator
    if integrator.chooses_substeps:
        linearise(nlp)
    for _ in rolled(
        2 if integrator.chooses_substeps else 1
    ):  # the first roll-out may show that it needs more substeps
        roll_out(nlp.plan, nlp.parameters, integrator, nlp.estimator, nlp.T)
        linearise(nlp)
    if nlp.cost.has_tail:
        start_tail(nlp)
    settle_weights(nlp)
    if nlp.loss.learns and nlp.sqp.status & LEARNING_SKIPPED:
        evaluate_stages(nlp.plan, integrator, nlp.cost, nlp.limits, nlp.qp)
        run_sweeps(nlp)
