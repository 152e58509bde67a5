"""The constants and fields of the cost, of its tail, and of the objectives' own terms."""

from ..language import Array
from ..qp.data import RowPattern
from ..roles import LOWER, derived, fixed, lasting, scratch, setting
from ..stages import Flagged, Stages
from ..traced import Function


class Cost(Stages):
    """L."""

    costs: Function  # whose rows are `cost`, `terminal_cost` and the outputs. It may have none
    traced_costs: bool
    varying_cost: bool  # whether they have a Hessian
    exact_hessian: bool  # whether the dynamics' curvature is part of the QP's
    needs_input: Array  # 1 for each row of `costs` that depends on u
    n_outputs: int

    Q: Array = setting("nx", "nx")
    P_N: Array = setting("nx", "nx")
    R: Array = setting("nu", "nu")
    R_du: Array = setting("nv", "nv")
    output_weight: Array = setting("n_outputs", "n_outputs")
    # The terminal cost is centred this far from x_ref, times (x_ref, output_ref, 1).
    terminal_centre: Array = setting("nx", "n_centre")
    barrier: Array = setting(1)
    delta: Array = derived("nu")  # the barrier is quadratic below this distance

    x_ref: Array = lasting("stage", "nx")
    u_ref: Array = lasting("stage", "nu")
    output_ref: Array = lasting("stage", "n_outputs")

    has_tail: bool  # whether the stages after the horizon can count, where there is no P_N
    open_ended: Array = setting(1, when="has_tail")  # 1 until a setter gives a P_N
    tail: Array = lasting(
        "n_affine", "n_affine", when="has_tail"
    )  # in 1, and all states from their reference
    tail_counts: int = lasting(whole=True, when="has_tail")  # once it holds the plant

    cost_mu: Array = scratch("stage", "costs.n_rows")  # the slope of l in each row
    cost_z: Array = scratch("stage", "costs.n_jacobian")
    priced: Array = scratch("stage")  # each stage's cost

    # What a long stage's samples after its first add, as functions of its z.
    later_cost: Array = scratch("stage", when="long_stages")
    later_gradient: Array = scratch("stage", "nz", when="long_stages")
    later_hessian: Array = scratch("stage", "nz", LOWER, when="long_stages")
    later_noise_cost: Array = scratch("stage", when="long_stages")  # of the noise since the stage began


class Terminal(Stages):
    """How far the tail, or `P_N="lqr"`, has followed the settings and the references."""

    follows_lqr: bool  # whether the kernels can find the terminal cost themselves
    lqr: Array = setting(1, when="follows_lqr")  # 1 if they are to
    lqr_point: Array = lasting("n_point", when="follows_lqr")  # where they last did

    tail_stages: int = lasting(whole=True, when="has_tail")  # still to be added
    tail_fits: int = lasting(whole=True, when="has_tail")  # nothing has changed since the last pass
    tail_age: int = lasting(whole=True, when="has_tail")  # samples since then
    tail_x_ref: Array = lasting("nx", when="has_tail")  # at the horizon's end, a sample ago
    tail_u_ref: Array = lasting("nu", when="has_tail")
    tail_output_ref: Array = lasting("n_outputs", when="has_tail")
    tail_forecast: Array = lasting("n_forecast", when="has_tail")


class Loss(Flagged):
    """An objective's own term, E or D."""

    objective: int
    learns: bool  # whether there is one
    dual: bool
    has_gains: bool  # whether it is the paper's or the dual one
    steers_filter: bool  # whether the plan can change Σ, which it cannot with all linear and constant
    shares_factors: bool  # whether sweep 2 makes the QP's, in the last stages that have no limit in play
    flat_loss: bool  # whether, but for a barrier, it is the same for every plan
    idle_sweeps: bool  # and no margin needs the sweeps either

    hold_gradient: int = fixed(whole=True)  # whether a sample's further iterations keep the first one's
    always_sweeps: int = fixed(whole=True)  # even where they are idle
    curiosity: float = fixed()  # 0 leaves out what the plan does to the filter, and so all probing
    design_weight: float = fixed()
    stage_weights: Array = fixed("stage", "ne", "ne", when="a_criterion")

    paused: int = lasting(whole=True)  # while an ordinary plan is sought
    E: float = lasting()
    sigma: Array = lasting("stage", "nu", when="learns")
    relaxed_gradient: Array = lasting("stage", "n_step", when="learns")  # ĝ in (x, u), which the QP gets
    relaxation: float = lasting()  # β, the share of the way to g that it last went. 0 if there is no ĝ
    damping: float = lasting()  # of the QP, for the term's sake
    loss_slope: float = lasting()  # gᵀΔz, where the last step began
    settled: int = lasting(whole=True, when="in_turns")  # whether ĝ was near g, where that was last found
    turn: int = lasting(whole=True, when="in_turns")  # the first stage of the last one
    turn_adjoint: Array = lasting("ne", LOWER, when="in_turns")  # and Σ̄ there, from which the next goes on
    learning: int = scratch(whole=True)  # whether the term is in the QP
    loss_residual: float = scratch()  # how far ĝ and the weights are from those of this plan, scaled


class Sweeps(Stages):
    """What the sweeps hand to each other."""

    augmented_pattern: RowPattern
    sensor_varies: bool  # whether C or V depends on the point
    varying_noise: bool
    curved_noise: bool
    sensor_sees_input: bool
    steady_filter: bool  # whether A, C, W and V are the same in every stage

    Sigma: Array = scratch("sweep", "ne", LOWER, when="forecasts_cov")
    C: Array = scratch("stage", "sensor_rows", "ne", when="forecasts_cov")
    W_rows: Array = scratch("stage", "process_noise.n_rows", when="forecasts_cov")
    V_rows: Array = scratch("stage", "sensor_noise.n_rows", when="forecasts_cov")
    G_T: Array = scratch("sweep", "ny", "ne", when="steers_filter")
    Sigma_plus: Array = scratch("sweep", "ne", LOWER, when="learns")
    Sigma_bar: Array = scratch("sweep", "ne", LOWER, when="learns")  # until sweep 4, only its seed ∂E/∂Σ_k
    W_bar: Array = scratch("stage", "process_noise.n_rows", when="learns")
    V_bar: Array = scratch("stage", "sensor_noise.n_rows", when="learns")
    noise_curvature: Array = scratch("stage", "nz", LOWER, when="curved_noise")
    sensor_bar: Array = scratch("stage", "sensor_columns", when="learns")

    P: Array = scratch("sweep", "na", LOWER, when="has_gains")
    K: Array = scratch("sweep", "nu", "na", when="has_gains")
    X: Array = scratch("sweep", "nu", "ne", when="dual")
    from_input: Array = scratch(
        "stage", "ny", when="sensor_sees_input"
    )  # its part of the next readings' variance
    lam_bar: Array = scratch("stage", "nx", when="reflects")


class BackOffs(Stages):
    """What the dual objective adds to the rows. The inputs' rows are "fed", and the others "guarded".

    An axis of 2 is for a row's upper and lower limit.
    """

    n_guarded: int  # 0 under any other objective
    n_recorded: int  # the rows whose multipliers weigh a spread or a curvature
    guards: bool
    delayed: bool
    quantile: Array = derived("n_guarded")  # γ
    counts_crossings: bool
    widening: Array = lasting("n_guarded", when="counts_crossings")  # the part of γ that they have added
    any_margin: int = derived(whole=True, when="guards")  # whether a hard row has one

    row_spread: Array = lasting("stage", "n_rows", when="dual")  # s
    state_variance: Array = lasting("stage", "nx", when="dual")
    reading_variance: Array = lasting("stage", "ny", when="dual")  # without the sensor's own noise
    saturation: Array = lasting("stage", "n_fed", when="dual")  # 1 − p
    row_weight: Array = lasting("stage", "n_rows", when="dual")  # r, and then w
    limit_multiplier: Array = lasting(
        "stage", 2, "n_recorded"
    )  # of a limit with its back-off, in the last QP

    # The widest that the steady states allow, at the row's first stage and at the others, or ∞.
    steady_backoff: Array = lasting("n_guarded", 2)
    cramped_for: Array = lasting("n_guarded")  # samples for which the second of those still holds
    steady_range: Array = scratch("n_guarded", 2)

    spreads_move: bool  # whether a stage's input can change the spread of a hard row that it acts on
    wants_slopes: int = lasting(whole=True, when="spreads_move")  # whether the next sweeps measure p and κ
    sloped: int = scratch(whole=True, when="spreads_move")  # whether the QP has them
    spread_slope: Array = scratch("stage", "n_guarded", when="spreads_move")  # p
    spread_bend: Array = scratch("stage", "n_guarded", when="spreads_move")  # κ
    own_variance: Array = scratch("stage", "n_guarded", when="spreads_move")  # of aᵀH⁻¹a, from the last input
    # With an input a little lower, as it is, and a little higher.
    moved_value: Array = scratch("stage", 3, "n_guarded", when="spreads_move")
    moved_variance: Array = scratch("stage", 3, "n_guarded", when="spreads_move")
    first_cov: Array = scratch("ne", LOWER, when="spreads_move")  # where the input that is sent starts to act
    first_spread: Array = scratch("n_guarded", when="spreads_move")  # under that input, or −1 until checked

    Y_diagonal: Array = scratch("stage", "nu", when="dual")  # without r
    wanted: Array = scratch("stage", "n_rows", when="dual")  # the saturation or w of this plan
