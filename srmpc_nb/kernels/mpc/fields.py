"""The constants and fields of the controller around the SQP."""

from typing import Any

from ..language import Array
from ..roles import fixed, lasting, scratch
from ..stages import Flagged, Stages


class Pending(Stages):
    """What the setters have left for the next `prepare`."""

    new: Any  # the settings' twins, which are the fields `new_Q` and so on
    twins: tuple[tuple[Array, Array], ...]  # each setting, and its twin
    settings_changed: int = lasting(whole=True)
    follows_Q: int = lasting(whole=True)  # whether P_N does
    new_theta: Array = lasting("nt", whole=True)  # 1 where a learnt parameter was set
    new_plan: Array = lasting("stage", "nu")
    replanned: int = lasting(whole=True)
    candidate: Array = scratch("n_largest", "n_largest")  # a matrix that is being checked


class Previews(Flagged):
    """A track is a reference, or one forecast. Its table has a row for each sample to come."""

    tracks: tuple[
        Any, ...
    ]  # each has a `number`, a `window`, its `rows`, a table `ahead`, and whether it `lags`
    first_forecast: int  # among them
    tables_outside: bool  # in Python a table has any length, and is found at `table_at`
    table_at: Array = fixed("n_tracks", whole=True, when="tables_outside")
    ahead: Array = lasting("n_rows_ahead", "n_ahead", when="tables_inside")
    table_rows: Array = lasting("n_tracks", whole=True)
    cursor: Array = lasting("n_tracks", whole=True)  # the row that belongs to the next sample
    forecast_held: Array = lasting("n_forecast")  # the row that acted up to this sample


class SecondPlan(Stages):
    """The other start of the multi-start."""

    has_obstacles: bool
    is_obstacle: Array  # 1 for each row that a plan may have to get round
    second_x: Array = lasting("stage", "nx", when="nonlinear")
    second_u: Array = lasting("stage", "nu", when="nonlinear")
    second_side: Array = lasting("stage", "n_pieces", when="has_obstacles")
    second_multiplier: Array = lasting("stage", "n_pieces", when="has_obstacles")
    second_limit_multiplier: Array = lasting("stage", 2, "n_recorded", when="has_obstacles")
    second_costate: Array = lasting("stage", "nx", when="has_obstacles")
    second_stopped_at: float = lasting(when="has_obstacles")
    blocked: int = lasting(whole=True, when="has_obstacles")  # samples for which the plan has ended at one
    second_age: int = lasting(whole=True, when="has_obstacles")  # in samples, and negative while it waits
    deficit: float = lasting(when="has_obstacles")  # how much dearer it was in the last sample
    starts: int = lasting(whole=True, when="has_obstacles")  # since the plan was last clear


class Search(Stages):
    """The branch and bound over the levels of discrete inputs."""

    has_discrete: bool
    relinearises: bool  # whether each node has a QP of its own, and not only its bounds
    is_convex: bool
    max_nodes: float = fixed(when="has_discrete")

    best_level: Array = lasting("stage", "nu", when="has_discrete")
    decided: int = lasting(whole=True, when="has_discrete")  # the stage at which that sequence ends
    depth: int = lasting(whole=True, when="has_discrete")  # the stages of the next search's first round
    nodes: int = lasting(whole=True, when="has_discrete")
    ended: int = lasting(whole=True, when="has_discrete")

    last: int = scratch(whole=True, when="has_discrete")  # the stages that may get a level end here
    ceiling: float = scratch(when="has_discrete")
    began_us: float = scratch(when="has_discrete")
    needed: int = scratch(whole=True, when="has_discrete")  # the stages that must be decided at any price
    ranked: int = scratch(whole=True, when="has_discrete")  # `decided`, once the sequence has a rank
    best_rank: Array = scratch(3, when="has_discrete")  # with the switches
    best_side: Array = scratch("stage", "n_pieces", when="has_discrete")
    best_multiplier: Array = scratch("stage", "n_pieces", when="has_discrete")

    kept_level: Array = scratch("stage", "nu", when="has_discrete")  # by `solve`, while it builds another

    # What all nodes share.
    start_x: Array = scratch("stage", "nx", when="relinearises")
    start_u: Array = scratch("stage", "nu", when="relinearises")
    start_beyond: Array = scratch("stage", 2, "n_extra", when="has_discrete")  # `over` and `under`
    row_unit: Array = scratch("n_rows", when="has_discrete")
    least_gain: float = scratch(when="has_discrete")

    # The last node that was solved.
    rank: Array = scratch(3, when="has_discrete")
    is_optimal: int = scratch(whole=True, when="has_discrete")
    # The last that was feasible, from which the next starts.
    warm: int = scratch(whole=True, when="has_discrete")
    warm_side: Array = scratch("stage", "n_pieces", when="has_discrete")
    warm_multiplier: Array = scratch("stage", "n_pieces", when="has_discrete")
    warm_homotopy: Array = scratch("stage", 2, "n_pieces", when="has_discrete")
    solved_u: Array = scratch("stage", "nu", when="has_discrete")
    rise: float = scratch(when="has_discrete")

    # Before each decision on the way to the present node.
    owed: Array = scratch("serial", "nu", when="has_discrete")  # samples of a dwell time
    within_reach: Array = scratch("serial", "nv", 2, when="has_discrete")  # under the rate limit
    switching: Array = scratch("serial", "n_discrete", when="has_discrete")  # what it has cost
    child_rank: Array = scratch("serial", "n_discrete", "n_choices", 3, when="has_discrete")  # or a bound
    child_distance: Array = scratch("serial", "n_discrete", "n_choices", when="has_discrete")


class Sample(Stages):
    budget_us: float = fixed()
    feedback_budget_us: float = fixed()
    restarts: float = fixed()  # by `reset` and `restore`, after which `samples` is another count

    phase: int = lasting(whole=True)
    answer: Array = lasting("nu")  # the last input sent
    applied: Array = lasting("nu")  # the one before, as `prepare` was told of it
    failures: int = lasting(whole=True)  # fallbacks in a row
    prepare_us: float = lasting()
    feedback_us: float = lasting()
    worst_us: float = lasting()
    overruns: float = lasting()  # counters are doubles. The C counts for itself
    steps: float = lasting()
    samples: float = lasting()  # those prepared, whether answered or lost

    u_applied: Array = scratch("nu")  # what `prepare` is given
