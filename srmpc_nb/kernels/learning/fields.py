"""The sweeps' constants and fields."""

from ..language import Array
from ..roles import (
    BACKWARD,
    COVARIANCE,
    FORWARD,
    GAINS,
    LOWER,
    REVERSE,
    SOLVE,
    SPREADS,
    TRACE,
    WAIT,
    derived,
    during,
    fixed,
    lasting,
    scratch,
)

IN_QP = WAIT | SOLVE


class Learning:
    learns: bool  # whether the objective has a term E
    reflects: bool  # whether that is the paper's
    dual: bool  # or the whole expected cost D
    has_gains: bool  # either of those
    hold_gradient: bool
    steers_filter: bool  # whether the plan can change Σ, which it cannot with all linear and constant
    flat_loss: bool  # whether, but for a barrier, E is the same for every plan
    idle_sweeps: bool  # and no margin needs them either
    sensor_varies: bool  # whether C or V depends on the point
    varying_noise: bool
    curved_noise: bool
    forecasts_cov: bool  # whether sweep 1 is compiled

    probing: int = fixed(whole=True)  # 0 for the ordinary problem, 1, or 2 to sweep even if that is idle
    design_weight: float = fixed()
    stage_weights: Array = fixed("stage", "ne", "ne", when="a_criterion")
    E: float = lasting()
    sigma: Array = lasting("stage", "nu", when="learns")
    blocks: Array = lasting("stage", "nw", LOWER, when="learns")  # the preconditioner

    Sigma: Array = scratch("stage", "ne", LOWER, when="forecasts_cov", used=during(COVARIANCE, TRACE))
    C: Array = scratch("stage", "sensor_rows", "ne", when="forecasts_cov", used=during(COVARIANCE, BACKWARD))
    W_rows: Array = scratch(
        "stage", "process_noise.n_rows", when="forecasts_cov", used=during(COVARIANCE, SPREADS)
    )
    V_rows: Array = scratch("stage", "sensor_noise.n_rows", when="forecasts_cov", used=COVARIANCE)
    G: Array = scratch("stage", "ne", "gain_columns", when="learns", used=during(COVARIANCE, BACKWARD))
    Sigma_plus: Array = scratch("stage", "ne", LOWER, when="dual", used=during(COVARIANCE, SPREADS))
    A_Sigma: Array = scratch(
        "stage", "ne", "ne", when="steers_filter", used=during(COVARIANCE, BACKWARD)
    )  # A Σ⁺
    A_filter: Array = scratch(
        "serial", "ne", "ne", when="steers_filter", used=during(COVARIANCE, BACKWARD)
    )  # A (I − GC)
    seed: Array = scratch("stage", "ne", LOWER, when="learns", used=during(GAINS, BACKWARD))  # ∂E/∂Σ_k
    Sigma_bar: Array = scratch("stage", "ne", LOWER, when="steers_filter", used=BACKWARD)
    J_bar: Array = scratch("stage", "nx", "n_reach", when="learns", used=during(FORWARD, REVERSE))
    W_bar: Array = scratch("stage", "process_noise.n_rows", when="learns", used=BACKWARD)
    V_bar: Array = scratch("stage", "sensor_noise.n_rows", when="learns", used=BACKWARD)
    noise_curvature: Array = scratch("stage", "nz", LOWER, when="curved_noise")
    sensor_bar: Array = scratch("stage", "sensor_columns", when="learns", used=BACKWARD)
    g: Array = scratch("stage", "nz", when="learns")  # ∂E/∂z_k with the other stages held

    P: Array = scratch("stage", "nc", LOWER, when="has_gains", used=during(GAINS, BACKWARD))
    K: Array = scratch("stage", "nu", "nc", when="has_gains", used=during(GAINS, SPREADS))
    X: Array = scratch("stage", "nu", "ne", when="dual", used=during(GAINS, BACKWARD))
    P_bar: Array = scratch("stage", "nc", LOWER, when="has_gains", used=during(FORWARD, SPREADS))
    M: Array = scratch("stage", "nz", LOWER, when="has_gains", used=during(FORWARD, REVERSE))
    trace: Array = scratch("stage", "nx", when="reflects", used=TRACE)
    lam_bar: Array = scratch("stage", "nx", when="reflects", used=during(TRACE, REVERSE))


class Caution:
    """What the dual objective adds to the rows. The inputs' rows are "fed", and the others "guarded".

    An axis of 2 is for a row's upper and lower limit.
    """

    n_fed: int
    n_guarded: int  # 0 under any other objective
    guards: bool
    delayed: bool

    adapting: int = fixed(whole=True)  # 0 while a line search holds the spreads and the weights
    curiosity: float = fixed()  # 0 leaves out what the plan does to the filter, and so all probing
    quantile: Array = derived("n_guarded")  # γ

    row_spread: Array = lasting("stage", "n_rows", when="dual")  # s
    state_variance: Array = lasting("stage", "nx", when="dual")
    saturation: Array = lasting("stage", "n_fed", when="dual")  # 1 − p
    row_weight: Array = lasting("stage", "n_rows", when="dual")  # r, and then w
    force: Array = lasting("stage", 2, "n_guarded")  # on each limit, in the last QP

    Y_diagonal: Array = scratch("stage", "nu", when="dual")  # without r
    wanted: Array = scratch("stage", "n_rows", when="dual", used=IN_QP)  # the saturation or w of this plan
    pull: float = scratch()  # a bound on the cost's gradient, in the norm of H⁻¹
    stiffest_apron: float = scratch()  # over the cost's stiffness
    margin: Array = scratch("stage", 2, "n_guarded", used=IN_QP)  # how far inside its limit a row pushes
    apron: Array = scratch("stage", 2, "n_guarded", used=IN_QP)  # the stiffness of a spring beside the row
    apron_start: Array = scratch("stage", 2, "n_guarded", used=IN_QP)  # how far before the row that pushes
    apron_weight: Array = scratch("stage", 2, "n_guarded", used=IN_QP)  # its stiffness where it does, or 0
