"""The sweeps' constants and fields. Symmetric matrices are stored as their lower triangles."""

from ..language import Array
from ..roles import derived, fixed, lasting, scratch


class Learning:
    learns: bool  # whether the objective has a term E
    reflects: bool  # whether that is the paper's
    dual: bool  # or the whole expected cost D
    has_gains: bool  # either of those
    hold_gradient: bool
    sensor_varies: bool  # whether C or V depends on the point
    varying_noise: bool
    curved_noise: bool
    forecasts_cov: bool  # whether sweep 1 is compiled

    probing: int = fixed(whole=True)  # 0 while the constructor solves the ordinary problem
    design_weight: float = fixed()
    stage_weights: Array = fixed("stage", "ne", "ne", when="a_criterion")
    E: float = lasting()
    sigma: Array = lasting("stage", "nu", when="learns")
    blocks: Array = lasting("stage", "nw", "nw", when="learns")  # the preconditioner

    Sigma: Array = scratch("stage", "ne", "ne", when="forecasts_cov")
    C: Array = scratch("stage", "sensor_rows", "ne", when="forecasts_cov")
    W_rows: Array = scratch("stage", "process_noise.n_rows", when="forecasts_cov")
    V_rows: Array = scratch("stage", "sensor_noise.n_rows", when="forecasts_cov")
    G: Array = scratch("stage", "ne", "gain_columns", when="learns")
    Sigma_plus: Array = scratch("stage", "ne", "ne", when="dual")
    A_Sigma: Array = scratch("stage", "ne", "ne", when="learns")  # A Σ⁺
    A_filter: Array = scratch("stage", "ne", "ne", when="learns")  # A (I − GC)
    seed: Array = scratch("stage", "ne", "ne", when="learns")  # ∂E/∂Σ_k
    Sigma_bar: Array = scratch("stage", "ne", "ne", when="learns")
    J_bar: Array = scratch("stage", "nx", "nz", when="learns")
    W_bar: Array = scratch("stage", "process_noise.n_rows", when="learns")
    V_bar: Array = scratch("stage", "sensor_noise.n_rows", when="learns")
    noise_curvature: Array = scratch("stage", "nz", "nz", when="curved_noise")
    sensor_bar: Array = scratch("stage", "sensor_columns", when="learns")
    g: Array = scratch("stage", "nz", when="learns")  # ∂E/∂z_k with the other stages held

    P: Array = scratch("stage", "nc", "nc", when="has_gains")
    K: Array = scratch("stage", "nu", "nc", when="has_gains")
    X: Array = scratch("stage", "nu", "ne", when="dual")
    P_bar: Array = scratch("stage", "nc", "nc", when="has_gains")
    M: Array = scratch("stage", "nz", "nz", when="has_gains")
    trace: Array = scratch("stage", "nx", when="reflects")
    lam_bar: Array = scratch("stage", "nx", when="reflects")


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
    wanted: Array = scratch("stage", "n_rows", when="dual")  # the saturation or w that this plan asks for
    pull: float = scratch()  # a bound on the cost's gradient, in the norm of H⁻¹
    margin: Array = scratch("stage", 2, "n_guarded")  # how far inside its limit a row starts to push
    apron: Array = scratch("stage", 2, "n_guarded")  # the stiffness of a spring beside the row
    apron_start: Array = scratch("stage", 2, "n_guarded")  # how far before the row that starts to push
    apron_weight: Array = scratch("stage", 2, "n_guarded")  # its stiffness where it pushes, and otherwise 0
