"""The constants and fields of the SQP."""

from ..language import Array, inline
from ..roles import fixed, lasting, scratch
from ..stages import Flagged, Stages

LONG_SEARCH = 500  # linearisations


class Scales(Stages):
    """One for the cost, for each variable and for each row. None depends on a unit or on an origin."""

    cost_scale: float = lasting()  # what is at stake in one stage. 0 until they are measured
    variable_scale: Array = lasting("n_step")  # of (x, u)
    input_stiffness: Array = lasting("nu", when="learns")  # the curvature that the cost has in each
    limit_scale: Array = lasting("n_rows")
    scales_age: int = lasting(whole=True)  # in samples
    remoteness: float = lasting()  # the most scales that any variable lies from 0


class Step(Stages):
    """The last step, and what the merit function should do along it."""

    nonlinear: bool  # whether a step can turn out otherwise than its QP says
    has_kinks: bool
    last_step: Array = lasting("stage", "n_step", when="nonlinear")  # Δx and Δu
    step_length: float = lasting()  # how much of it the plan has taken, while it is still to be judged
    model_curvature: float = lasting()  # ΔwᵀH Δw
    further_gain: float = lasting()  # what the merit gains besides, where limits hold the step or gaps close
    cost_before: float = lasting()  # L where it began
    cost_slope: float = lasting()
    cost_curvature: float = lasting()
    # The merit's terms in the gaps and the curved rows: where it began, and where the QP puts them.
    terms_before: float = lasting()
    terms_after: float = lasting()


class Held(Stages):
    """The passes over the samples of long stages."""

    most_samples: int = fixed(whole=True, when="long_stages")
    first_z: Array = scratch("stage", "n_point", when="long_stages")
    sample_row: Array = scratch("stage", "n_ahead", when="long_stages")  # of `sample_rows`, for this pass
    # Up to this pass: J, and what is left of θ.
    end_J: Array = scratch("sweep", "nx", "nz", when="long_stages")
    decayed: Array = scratch("nt", when="long_stages")


class Sqp(Flagged):
    iterations: int = fixed(whole=True)
    tolerance: float = fixed()  # or 0
    acceptable: float = fixed()  # the residual that ends a long search
    qp_iterations: int = fixed(whole=True)
    qp_solver: int = fixed(whole=True)

    # The report on the last step.
    steps_taken: int = lasting(whole=True)
    factorised_qps: int = lasting(whole=True)
    kkt_residual: float = lasting()

    offline: bool  # whether this is `solve`, where a search may be long
    rescales: bool  # whether the rows' scales in the QP change from step to step
    varying_hessian: bool  # whether the problem's does
    theta_hessian: Array = scratch(
        "stage", "n_step", "nt", when="varying_hessian"
    )  # its block in (x, u) and θ
    cost_diagonal: Array = scratch("stage", "n_step", when="varying_cost")  # the size of the cost's own
    linearisations: int = scratch(whole=True)  # since the sample or the first plan began
    runaway: int = scratch(whole=True)  # 1 more than the input along which the cost has no minimum
    qp_outcome: int = scratch(whole=True)


@inline
def is_long_search(sqp: Sqp) -> bool:
    """One that turns to slower means, which are surer."""
    return sqp.offline and sqp.linearisations > LONG_SEARCH
