"""The constants and fields of the plan and of its limits."""

from .language import Array
from .qp.data import RowPattern
from .roles import derived, fixed, lasting, scratch, setting
from .stages import Stages
from .traced import Function


class Plan(Stages):
    sees_input_before: bool  # whether a rate term or the sensor does
    x: Array = lasting("stage", "nx")
    u: Array = lasting("stage", "nu")
    forecast: Array = lasting("stage", "n_forecast")
    u_held: Array = lasting("nu")  # the input that acted up to this sample
    theta: Array = scratch("stage", "nt")
    u_before: Array = scratch("stage", "nu")
    # The references and then the forecasts of every sample.
    sample_rows: Array = lasting("n_rows_ahead", "n_ahead", when="long_stages")


class Levels(Stages):
    has_discrete: bool
    n_discrete: int
    discrete_inputs: Array
    n_levels: int  # the most that an input has
    level_count: Array

    level_ends: Array = fixed("nu", "n_levels", 2, when="has_discrete")  # from the lowest level up
    dwell: Array = fixed("nu", "n_levels", when="has_discrete")
    longest_dwell: Array = fixed("nu", when="has_discrete")
    switch_cost: Array = fixed("nu", when="has_discrete")
    level_bounds: Array = derived("nu", "n_choices", 2, when="has_discrete")  # by number, within the bounds

    level: Array = lasting("stage", "nu", when="has_discrete")
    last_input: Array = lasting("nu", when="has_discrete")  # the one before the next to be sent
    dwelt: Array = lasting("nu", when="has_discrete")  # samples for which it has been at its level


class Limits(Stages):
    levels: Levels
    constraints: Function
    pattern: RowPattern
    n_bounded: int  # nx with state bounds, otherwise 0
    n_fed: int  # the rows of the inputs' bounds and rate limits
    n_simple: int  # the rows before the constraints
    n_rows: int
    soft_bounds: bool
    hard_bounds: bool
    row_kind: Array
    on_inputs: Array  # 1 for each constraint on the inputs alone
    has_curved_rows: bool
    has_mixed_rows: bool
    is_curved: Array  # 1 for each row that is nonlinear

    u_min: Array = setting("nu")
    u_max: Array = setting("nu")
    du_max: Array = setting("nv")
    x_min: Array = setting("n_bounded")
    x_max: Array = setting("n_bounded")
    x_penalty: Array = setting("n_bounded")  # a limit with no penalty is hard
    x_risk: Array = setting("n_bounded", when="hard_bounds")
    c_lower: Array = setting("constraints.n_rows")
    c_upper: Array = setting("constraints.n_rows")
    c_penalty: Array = setting("constraints.n_rows")
    c_linear_penalty: Array = setting("constraints.n_rows")
    c_risk: Array = setting("constraints.n_rows")

    lower: Array = derived("n_rows")
    upper: Array = derived("n_rows")
    penalty: Array = derived("n_rows")
    linear_penalty: Array = derived("n_rows")
    first_stage: Array = derived("n_rows")
    last_stage: Array = derived("n_rows")

    c: Array = scratch("stage", "constraints.n_rows")
