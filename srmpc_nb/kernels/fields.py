"""The sizes that every part shares, and the fields of the settings, the plan and the step."""

from typing import Any

from .language import Array
from .roles import MOVE, derived, fixed, lasting, scratch, setting


class Sizes:
    """Known when compiling. A stage's variables are w = (previous input, x, θ, u), with θ what is learnt.

    The controlled state ξ is the first `nc` of them, and z = (x, θ, u) the last `nz`. A traced function takes
    a point: z, and then the forecast parameters.
    """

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
    n_forecast: int
    n_point: int  # nz + n_forecast
    n_outputs: int
    learnt: Array  # where θ stands among the parameters
    forecast_at: Array  # and where the forecasts do
    angle_states: tuple[int, ...]
    objective: int
    single: bool  # the precision. A tolerance is a pair, for double and for single, and this picks one
    rounding: float  # a few units in the last place of 1
    tiny: float  # far below any variance, and with a finite inverse


class Settings:
    new: "Settings"  # the twins, which are the fields `new_Q` and so on
    settings: tuple[tuple[Array, Array], ...]  # each setting, and its twin
    settings_changed: int = lasting(whole=True)
    new_theta: Array = lasting("nt", whole=True)  # 1 where a learnt parameter was set

    Q: Array = setting("nx", "nx")
    P_N: Array = setting("nx", "nx")
    R: Array = setting("nu", "nu")
    R_du: Array = setting("nv", "nv")
    output_weight: Array = setting("n_outputs", "n_outputs")
    # The terminal cost is centred this far from x_ref, times (x_ref, output_ref, 1).
    terminal_centre: Array = setting("nx", "n_centre")
    follows_lqr: bool  # whether the kernels can find the terminal cost themselves
    lqr: Array = setting(1, when="follows_lqr")  # 1 if they are to
    lqr_point: Array = lasting("n_point", when="follows_lqr")  # where they last did
    barrier: Array = setting(1)
    W: Array = setting("nx", "nx")
    V: Array = setting("ny", "ny")
    params: Array = setting("n_params")
    u_min: Array = setting("nu")
    u_max: Array = setting("nu")
    du_max: Array = setting("nv")
    x_min: Array = setting("n_bounded")
    x_max: Array = setting("n_bounded")
    x_penalty: Array = setting("n_bounded")  # a limit with no penalty is hard
    x_risk: Array = setting("n_bounded", when="hard_bounds")
    c_lower: Array = setting("limits.n_rows")
    c_upper: Array = setting("limits.n_rows")
    c_penalty: Array = setting("limits.n_rows")
    c_linear_penalty: Array = setting("limits.n_rows")
    c_risk: Array = setting("limits.n_rows")

    candidate: Array = scratch("n_largest", "n_largest", used=MOVE)  # a matrix that is being checked
    delta: Array = derived("nu")  # the barrier is quadratic below this distance


class Tail:
    """The cost of the stages after the horizon, where there is no P_N and Q would not hold the plant."""

    has_tail: bool  # whether it can have one
    open_ended: Array = setting(1, when="has_tail")  # 1 until a setter gives a P_N
    tail: Array = lasting("n_affine", "n_affine", when="has_tail")  # in 1, and ξ from its reference
    tail_counts: int = lasting(whole=True, when="has_tail")  # once it holds the plant
    tail_stages: int = lasting(whole=True, when="has_tail")  # still to be added
    tail_fits: int = lasting(whole=True, when="has_tail")  # nothing has changed since the last pass
    tail_age: int = lasting(whole=True, when="has_tail")  # samples since then
    tail_x_ref: Array = lasting("nx", when="has_tail")  # at the horizon's end, a sample ago
    tail_u_ref: Array = lasting("nu", when="has_tail")
    tail_output_ref: Array = lasting("n_outputs", when="has_tail")
    tail_forecast: Array = lasting("n_forecast", when="has_tail")


class Previews:
    """A track is a reference, or one forecast. Its table has a row for each sample to come."""

    tracks: tuple[Any, ...]  # each has a `number`, a `window`, a table `ahead`, and whether it `lags`
    tables_outside: bool  # in Python a table has any length, and is found at `table_at`
    table_at: Array = fixed("n_tracks", whole=True, when="tables_outside")
    ahead: Array = lasting("stage", "n_ahead", when="tables_inside")
    table_rows: Array = lasting("n_tracks", whole=True)
    cursor: Array = lasting("n_tracks", whole=True)  # the row that belongs to the next sample
    x_ref: Array = lasting("stage", "nx")
    u_ref: Array = lasting("stage", "nu")
    output_ref: Array = lasting("stage", "n_outputs")
    forecast: Array = lasting("stage", "n_forecast")
    forecast_held: Array = lasting("n_forecast")  # the row that acted up to this sample


class Plan:
    T: int = fixed(whole=True)  # stages: the horizon, after those in which an input is already sent
    delay: int = fixed(whole=True)
    mixed_delays: bool  # whether inputs differ in theirs. `delay` is then the shortest
    longest_delay: int = fixed(whole=True)
    delays: Array = fixed("nu", whole=True, when="mixed_delays")
    number: Array = fixed("stage")  # k itself, for lanes, which cannot read it from their index
    x: Array = lasting("stage", "nx")
    u: Array = lasting("stage", "nu")
    theta: Array = lasting("nt")
    answer: Array = lasting("nu")  # the last input sent
    applied: Array = lasting("nu")  # the one before, as `prepare` was told of it
    u_held: Array = lasting("nu")  # the input that acted up to this sample
    new_plan: Array = lasting("stage", "nu")  # from `set_plan`, for the next sample
    replanned: int = lasting(whole=True)
    sees_input_before: bool  # whether a rate term or the sensor does
    u_before: Array = scratch("stage", "nu")

    controls_steps: bool  # a QP that is the problem itself needs no step control
    last_step: Array = lasting("stage", "n_step", when="controls_steps")  # Δx and Δu
    step_share: float = lasting()  # how much of that step the next linearisation follows
    reversals: int = lasting(whole=True)  # steps in a row that undid the one before
    setbacks: int = lasting(whole=True)  # a running count of steps that raised the cost


class Rival:
    """A second plan, which looks for a way round an obstacle that the first has stopped at."""

    has_obstacles: bool
    obstacles: Array  # their rows
    obstacle_states: tuple[int, ...]  # those that any of them depends on
    rivalled: tuple[tuple[Array, Array], ...]  # each array of the plan, and the rival's
    rival_x: Array = lasting("stage", "nx", when="has_obstacles")
    rival_u: Array = lasting("stage", "nu", when="has_obstacles")
    rival_side: Array = lasting("stage", "n_rows", when="has_obstacles")
    rival_multiplier: Array = lasting("stage", "n_rows", when="has_obstacles")
    rival_costate: Array = lasting("stage", "rival_costates", when="has_obstacles")
    rival_force: Array = lasting("stage", 2, "n_guarded", when="has_obstacles")
    rival_last_step: Array = lasting("stage", "n_step", when="has_obstacles")
    row_unit: Array = scratch("n_rows", when="has_obstacles")  # one firmness for both plans and all stages
    rival_share: float = lasting(when="has_obstacles")
    rival_age: int = lasting(whole=True, when="has_obstacles")  # in samples, and negative while it waits
    slides: int = lasting(whole=True, when="has_obstacles")  # samples for which no rival has been needed
    attempts: int = lasting(whole=True, when="has_obstacles")  # since the plan was last clear


class Cost:
    costs: Any  # a `Function`, whose rows are `cost`, `terminal_cost` and the outputs. It may have none
    traced_costs: bool
    varying_cost: bool  # whether they have a Hessian
    needs_input: Array  # 1 for each row of `costs` that depends on u
    barrier_uuu: Array = scratch("stage", "nu", when="has_gains")
    cost_mu: Array = scratch("stage", "costs.n_rows")  # the slope of l in each row
    cost_z: Array = scratch("stage", "costs.n_jacobian")


class Step:
    iterations: int = fixed(whole=True)
    budget_us: float = fixed()
    feedback_budget_us: float = fixed()
    strict_budget: int = fixed(whole=True)  # whether the QP's solver stops for them too
    phase: int = lasting(whole=True)
    failures: int = lasting(whole=True)  # fallbacks in a row

    status: int = lasting(whole=True)
    prepare_us: float = lasting()
    feedback_us: float = lasting()
    worst_us: float = lasting()
    overruns: float = lasting()  # counters are doubles. The C counts for itself
    steps: float = lasting()
    samples: float = lasting()  # those prepared, whether answered or lost

    started: float = scratch()  # when this half of the step did
    allowed_us: float = scratch()  # how long it may take

    restarts: float = fixed()  # by `reset` and `restore`, after which `samples` is another count

    # The arguments of a step.
    u_applied: Array = scratch("nu")
    y: Array = scratch("ny")
    given_x: Array = scratch("nx")
    given_cov: Array = scratch("ne", "ne", used=MOVE)  # a phase in which nothing prepared is lost

    # A lane cannot add to a sum, so it leaves its term here.
    tally: Array = scratch("stage", 6)
    totals: Array = scratch(6)


class Logged:
    """A chunk of a log, and what the filter made of it."""

    logged: bool
    replaying: bool  # or else fitting, which needs only the residuals
    filtering: int = fixed(whole=True, when="logged")  # 0 for a free run
    piece_stretch: Array = fixed("chunk", when="logged")
    piece_reads: Array = fixed("chunk", whole=True, when="logged")
    piece_u: Array = fixed("chunk", "nu", when="logged")
    piece_y: Array = fixed("chunk", "ny", when="logged")
    piece_forecast: Array = fixed("chunk", "n_forecast", when="logged")
    stretch: float = scratch(when="logged")  # the length of this step, in samples

    past_status: Array = scratch("chunk", whole=True, when="logged")
    past_expected: Array = scratch("chunk", "ny", when="logged")
    past_innovation: Array = scratch("chunk", "ny", when="logged")
    past_residual: Array = scratch("chunk", "ny", when="logged")
    past_precision: Array = scratch("chunk", "ny", when="logged")
    past_used: Array = scratch("chunk", "ny", when="replaying")
    past_spread: Array = scratch("chunk", "ny", when="replaying")
    past_estimate: Array = scratch("chunk", "ne", when="replaying")
    past_cov: Array = scratch("chunk", "ne", "ne", when="replaying")
