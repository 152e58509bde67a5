"""Everything that a controller holds: the constants it is compiled for, and the fields of its one record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .language import Array

# ws.objective
NOMINAL, SELF_REFLECTIVE, A_CRITERION, D_CRITERION, E_CRITERION = range(5)
# ws.back_end: the stage-wise solver, quadprog's own routine, or a dense solver called through Python
RICCATI, QUADPROG, CALLBACK = range(3)
# ws.phase
FRESH, PREPARED, ANSWERED = range(3)

# The bits of Status.
OVER_BUDGET = 1
MEASUREMENT_MISSING = 2
MEASUREMENT_REJECTED = 4
ESTIMATE_INCONSISTENT = 8
LEARNING_SKIPPED = 16
QP_ITERATION_LIMIT = 32
QP_FAILED = 64
MODEL_NOT_FINITE = 128
SOFT_BOUND_EXCEEDED = 256
FAULT = QP_FAILED | MODEL_NOT_FINITE


@dataclass(frozen=True)
class Field:
    """A field's declaration. An axis is a number, the name of a size, or "stage"."""

    role: str
    axes: tuple[str | int, ...]
    whole: bool


def fixed(*axes: str | int, whole: bool = False) -> Any:
    """Set by the constructor and never changed."""
    return Field("fixed", axes, whole)


def lasting(*axes: str | int, whole: bool = False) -> Any:
    """Carried from step to step. These names and shapes are the format of a saved controller."""
    return Field("lasting", axes, whole)


def scratch(*axes: str | int, whole: bool = False) -> Any:
    """Recomputed in every step."""
    return Field("scratch", axes, whole)


class Workspace:
    """A stage's variables are ordered (previous input, x, θ, u), with θ the learnt parameters.

    The controlled state ξ is the first `nc` of them, and the model's argument z = (x, θ, u) the last `nz`.
    """

    # Known when compiling.
    nx: int  # integrated states
    nt: int  # learnt parameters
    ne: int  # estimated states, nx + nt
    nv: int  # previous inputs held as states: nu with rate terms, otherwise 0
    nc: int  # controlled states, nv + ne
    nu: int
    nz: int  # ne + nu
    nw: int  # nc + nu
    ny: int
    n_params: int
    learnt: Array  # where θ stands among the parameters
    discrete: bool
    implicit: bool
    substeps: int
    rk_stages: int
    rk_band: int  # how many earlier slopes a Runge-Kutta stage uses
    points: int  # substeps · rk_stages
    nonlinear_sensor: bool
    has_roots: bool

    # The model's sparsity. "Curved" variables are those in a second derivative of φ.
    n_jacobian: int
    jacobian_at: Array  # (row, variable) of each non-zero of φ_ζ
    n_curved: int
    curved: Array
    n_pairs: int
    pair_at: Array  # (a, b), a ≥ b, counted among the curved variables: the non-zeros of H_s
    n_hessian: int
    hessian_at: Array  # (row, pair) of each non-zero of ∇²φ
    n_bent: int
    bent_at: Array  # (row, curved variable) of each entry of φ_ζ that depends on ζ

    # The model's functions of one point. Each takes (ws, z) and then the arguments listed.
    model_value: Callable[..., None]  # φ
    model_slope: Callable[..., None]  # φ, the non-zeros of φ_ζ
    model_hessian: Callable[..., None]  # the non-zeros of ∇²φ
    model_third: Callable[..., None]  # μ, M at the pairs, out += ∇_ζ tr(M ∇²(μᵀφ))
    model_sensor: Callable[..., None]  # h, C
    model_sensor_adjoint: Callable[..., None]  # C̄, out = ∇_z ⟨C̄, C⟩

    # The controller's options.
    T: int = fixed(whole=True)  # stages: the horizon, after `delay` stages whose inputs are already sent
    delay: int = fixed(whole=True)
    objective: int = fixed(whole=True)
    back_end: int = fixed(whole=True)
    iterations: int = fixed(whole=True)
    hold_gradient: int = fixed(whole=True)
    qp_iterations: int = fixed(whole=True)
    soft: int = fixed(whole=True)
    scheduled: int = fixed(whole=True)
    measure_every: Array = fixed("ny", whole=True)
    wraps: Array = fixed("ny", whole=True)
    outlier_gate: float = fixed()
    budget_us: float = fixed()
    feedback_budget_us: float = fixed()
    design_weight: float = fixed()
    rk_a: Array = fixed("rk_stages", "rk_stages")  # the scheme's coefficients times the step
    rk_b: Array = fixed("rk_stages")
    sensor_matrix: Array = fixed("ny", "ne")
    theta_min: Array = fixed("nt")
    theta_max: Array = fixed("nt")
    callbacks: Array = fixed(7, whole=True)  # addresses of a model that could not be traced

    # Setters write the new_ fields, and the next prepare adopts them.
    settings_changed: int = lasting(whole=True)
    new_Q: Array = lasting("nx", "nx")
    new_P_N: Array = lasting("nx", "nx")
    new_R: Array = lasting("nu", "nu")
    new_R_du: Array = lasting("nv", "nv")
    new_W: Array = lasting("nx", "nx")
    new_V: Array = lasting("ny", "ny")
    new_u_min: Array = lasting("nu")
    new_u_max: Array = lasting("nu")
    new_du_max: Array = lasting("nv")
    new_x_min: Array = lasting("nx")
    new_x_max: Array = lasting("nx")
    new_x_penalty: Array = lasting("nx")
    new_barrier: float = lasting()
    new_params: Array = lasting("n_params")
    new_theta: Array = lasting("nt", whole=True)  # 1 where a learnt parameter was set
    new_x_ref: Array = lasting("stage", "nx")
    new_u_ref: Array = lasting("stage", "nu")
    x_ref_rows: int = lasting(whole=True)
    u_ref_rows: int = lasting(whole=True)
    x_ref_cursor: int = lasting(whole=True)  # the row that belongs to the next sample
    u_ref_cursor: int = lasting(whole=True)

    # The settings in force.
    Q: Array = lasting("nx", "nx")
    P_N: Array = lasting("nx", "nx")
    R: Array = lasting("nu", "nu")
    R_du: Array = lasting("nv", "nv")
    W: Array = lasting("ne", "ne")
    V: Array = lasting("ny", "ny")
    u_min: Array = lasting("nu")
    u_max: Array = lasting("nu")
    du_max: Array = lasting("nv")
    x_min: Array = lasting("nx")
    x_max: Array = lasting("nx")
    x_penalty: Array = lasting("nx")
    barrier: float = lasting()
    params: Array = lasting("n_params")
    delta: Array = lasting("nu")  # the barrier is quadratic below this distance
    x_ref: Array = lasting("stage", "nx")
    u_ref: Array = lasting("stage", "nu")

    # The plan.
    phase: int = lasting(whole=True)
    x: Array = lasting("stage", "nx")
    u: Array = lasting("stage", "nu")
    theta: Array = lasting("nt")
    blocks: Array = lasting("stage", "nw", "nw")  # the preconditioner
    answer: Array = lasting("nu")  # the last input sent
    u_held: Array = lasting("nu")  # the input that acted up to this sample
    failures: int = lasting(whole=True)  # fallbacks in a row
    lenient: int = lasting(whole=True)  # for this step, the root of a negative number is 0
    E: float = lasting()
    sigma: Array = lasting("stage", "nu")

    # The filter.
    estimate: Array = lasting("ne")
    cov: Array = lasting("ne", "ne")
    wait: Array = lasting("ny", whole=True)  # samples until each reading is due
    misfit: float = lasting()  # running mean of the normalised squared innovation
    streak: Array = lasting("ny", whole=True)  # rejected readings in a row that agree with each other
    last_rejected: Array = lasting("ny")
    tolerated: Array = lasting("ny")  # the gate's width while the filter catches up with a jump
    calm: int = lasting(whole=True)  # samples in a row that fitted
    stalls: int = lasting(whole=True)  # failed predictions in a row
    trusted_estimate: Array = lasting("ne")  # the filter when it was last calm
    trusted_cov: Array = lasting("ne", "ne")
    trusted_y: Array = lasting("ny")

    # The report.
    status: int = lasting(whole=True)
    prepare_us: float = lasting()
    feedback_us: float = lasting()
    worst_us: float = lasting()
    overruns: float = lasting()  # counters are doubles, which do not overflow on a 32-bit chip
    steps: float = lasting()

    # The arguments of a step.
    u_applied: Array = scratch("nu")
    y: Array = scratch("ny")
    given_x: Array = scratch("nx")
    given_cov: Array = scratch("ne", "ne")

    # The measurement update, as far as it can be prepared.
    y_expected: Array = scratch("ny")
    C_now: Array = scratch("ny", "ne")
    used: Array = scratch("ny")  # 1 or 0
    spread: Array = scratch("ny")  # each innovation's standard deviation
    S_factor: Array = scratch("ny", "ny")
    filter_gain: Array = scratch("ne", "ny")
    cov_corrected: Array = scratch("ne", "ne")
    innovation: Array = scratch("ny")
    corrected: Array = scratch("ne")

    # The integrator. Stage T is spare, and carries the filter's own point.
    z: Array = scratch("stage", "nz")
    f: Array = scratch("stage", "nx")
    J: Array = scratch("stage", "nx", "nz")
    zeta: Array = scratch("stage", "points", "nz")
    S: Array = scratch("stage", "points", "n_curved", "nz")
    phi_z: Array = scratch("stage", "points", "n_jacobian")
    phi_zz: Array = scratch("stage", "points", "n_hessian")
    newton_inverse: Array = scratch("stage", "implicit_points", "nx", "nx")
    mu: Array = scratch("stage", "points", "nx")
    H_s: Array = scratch("stage", "points", "n_pairs")
    SM: Array = scratch("stage", "points", "n_curved", "nz")
    M_s: Array = scratch("stage", "points", "n_pairs")
    d: Array = scratch("stage", "points", "n_curved")

    # The stage costs' derivatives.
    u_before: Array = scratch("stage", "nu")
    l_x: Array = scratch("stage", "nx")
    l_u: Array = scratch("stage", "nu")
    l_v: Array = scratch("stage", "nv")
    barrier_uu: Array = scratch("stage", "nu")
    barrier_uuu: Array = scratch("stage", "nu")
    defect: Array = scratch("stage", "nx")
    checksum: Array = scratch("stage")  # not finite where the stage's model is not

    # The sweeps. Symmetric matrices are stored as their lower triangles.
    C: Array = scratch("stage", "sensor_rows", "ne")
    Sigma: Array = scratch("stage", "ne", "ne")
    AG: Array = scratch("stage", "ne", "sensor_rows")
    A_Sigma: Array = scratch("stage", "ne", "ne")  # A Σ⁺
    A_filter: Array = scratch("stage", "ne", "ne")  # A (I − GC)
    lam: Array = scratch("stage", "nx")
    H: Array = scratch("stage", "nz", "nz")  # ∇²(λᵀf)
    P: Array = scratch("stage", "nc", "nc")
    K: Array = scratch("stage", "nu", "nc")
    seed: Array = fixed("stage", "ne", "ne")  # ∂E/∂Σ_k: constant for criterion A, otherwise rewritten
    P_bar: Array = scratch("stage", "nc", "nc")
    M: Array = scratch("stage", "nz", "nz")
    trace: Array = scratch("stage", "nx")
    lam_bar: Array = scratch("stage", "nx")
    Sigma_bar: Array = scratch("stage", "ne", "ne")
    J_bar: Array = scratch("stage", "nx", "nz")
    sensor_bar: Array = scratch("stage", "sensor_columns")
    g: Array = scratch("stage", "nz")  # ∂E/∂z_k with the other stages held

    # The QP.
    learning: int = scratch(whole=True)  # whether E is in the QP
    rho: float = scratch()  # 1/2E, the rank-one term's weight
    gamma: float = scratch()  # the weight that g ends up with, once the rank-one term has acted
    gamma_start: float = scratch()
    drag: Array = scratch("stage", "nw")  # the preconditioner's pull, with hold_gradient
    lower: Array = scratch("stage", "nu")
    upper: Array = scratch("stage", "nu")
    at_bound: Array = scratch("stage", "nu", whole=True)  # the working set: −1, 0 or 1
    at_rate: Array = scratch("stage", "nv", whole=True)
    outside: Array = scratch("stage", "nx", whole=True)
    n_held: int = scratch(whole=True)
    gain: Array = scratch("stage", "nu", "gain_columns")  # Δu = gain · (Δξ, 1, γ)
    pull: Array = scratch("stage", "nu", "gain_columns")  # the cost's slope in a held input, likewise
    Y_factor: Array = scratch("stage", "nu", "nu")
    change_in_E: Array = scratch("gain_columns")  # gᵀΔz summed over the stages, likewise from Δξ_0
    trial_x: Array = scratch("stage", "nx")
    trial_u: Array = scratch("stage", "nu")
    best_x: Array = scratch("stage", "nx")
    best_u: Array = scratch("stage", "nu")

    # The dense back ends' arrays have run-time sizes, and so live outside the record.
    dense_solver: int = scratch(whole=True)
    dense_scale: float = scratch()  # what the largest violation is scaled to
    dense_size: int = scratch(whole=True)
    dense_rows: int = scratch(whole=True)
    dense_rank: int = scratch(whole=True)
    dense_at: Array = scratch(19, whole=True)
