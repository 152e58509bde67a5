"""The integrator's constants and fields."""

from ..language import Array
from ..linalg.sparse import Elimination
from ..roles import LOWER, derived, fixed, lasting, scratch
from ..stages import Stages
from ..traced import Function
from .jacobians import Jacobians


class Points(Stages):
    """What the first pass keeps of each Runge-Kutta point, for the later ones.

    On a chip that would be up to half of the memory, so there a later pass finds it again, stage by stage.
    """

    zeta: Array = scratch("stage", "n_points", "n_point", when="keeps_points")
    S: Array = scratch("sweep", "n_points", "n_carried", "n_reach", when="keeps_points")
    phi_z: Array = scratch("stage", "n_points", "dynamics.n_jacobian", when="keeps_points")
    factors: Array = scratch("stage", "n_points", "n_newton", when="keeps_points")  # of I − a_ss φ_x

    # The same of the last substep, on their way from the lanes to a large plant's J.
    latest_phi_z: Array = scratch("stage", "rk_stages", "dynamics.n_jacobian", when="large_slopes")
    latest_factors: Array = scratch("stage", "rk_stages", "n_newton", when="large_slopes")


class Integrator(Jacobians):
    points: Points
    dynamics: Function  # φ
    discrete: bool
    implicit: bool
    newton: Elimination  # of I − a_ss φ_x
    linear: bool
    logged: bool  # whether it follows a log, whose steps may be uneven
    replaying: bool  # or else fitting, which needs only the residuals
    substeps: int  # if the kernels choose them, those that they start with
    most_kept: int  # those whose points there is room for
    rk_stages: int
    rk_band: int  # how many earlier slopes a Runge-Kutta stage uses
    has_roots: bool
    keeps_points: bool  # whether a later pass follows the first
    retraces: bool  # whether `points` has room for one stage only

    n_bending: int  # the states among the curved variables, where they come first
    n_carried: int  # those whose sensitivities are not the identity's
    n_reach: int
    reach: Array  # the variables of z on which a curved one depends within a step. No others curve f
    first_reached: int  # on a large plant, the reach has no gaps
    place_in_reach: Array  # of each variable, or −1

    rk_a: Array = fixed("rk_stages", "rk_stages")  # the scheme's coefficients times the step
    rk_b: Array = fixed("rk_stages")
    stretch: float = scratch(when="logged")  # the length of this step, in samples

    chooses_substeps: bool
    most_substeps: int
    substeps_for_jumps: int  # from so many on, more are taken only while they pay
    watches_motion: bool  # whether the error depends on more than the modes
    kinked: bool  # whether it can also depend on where a kink or a jump is crossed
    mirrored: Array  # the pairs of φ_z's entries (i, j) and (j, i)
    fewest_substeps: int = fixed(whole=True, when="chooses_substeps")
    extra_substeps: int = lasting(whole=True, when="chooses_substeps")
    substeps_age: int = lasting(whole=True, when="chooses_substeps")  # samples since that changed
    rates_checked: Array = lasting(2, when="chooses_substeps")  # the `rate_squared` that they serve
    motion_checked: Array = lasting("nx", when="chooses_substeps")  # and each state's change in a sample
    unresolved: int = scratch(whole=True, when="chooses_substeps")  # the most substeps are too few
    substeps_kept: int = scratch(whole=True, when="chooses_substeps")  # those that the later passes follow
    substeps_taken: int = scratch(whole=True, when="chooses_substeps")
    # Of rk_a and rk_b, which are then for a whole sample.
    step_scale: float = scratch(when="chooses_substeps")
    frozen: int = scratch(whole=True, when="chooses_substeps")  # states stand still, so φ_z is constant
    step_error: float = scratch(when="chooses_substeps")  # in tolerances
    rate_squared: Array = scratch("stage", when="chooses_substeps")  # of the fastest mode
    finer_f: Array = scratch("stage", "nx", when="chooses_substeps")

    constant_slopes: bool  # whether J changes only with the settings
    fixed_jacobian: bool  # whether it is a constant of the C
    slopes_known: int = derived(whole=True, when="constant_slopes")  # whether the plan's stages have theirs

    adapts: bool
    planned_disturbance: Array = lasting("nx", when="adapts")  # d, which f leaves out

    sums_effects: bool  # whether the later passes have long stages to serve
    # The slope of a stage's end in what is added to f in each of its samples.
    summed_effect: Array = scratch("stage", "nx", "nx", when="sums_effects")

    # Stage T is spare, and carries the filter's own point.
    z: Array = scratch("stage", "n_point")
    f: Array = scratch("stage", "nx")


class Passes(Stages):
    """What the integrator's later passes take and give."""

    reflects: bool  # whether they go on to the third derivatives of the paper's objective
    lam: Array = scratch("stage", "nx", when="takes_hessian")
    H: Array = scratch(
        "stage", "nz", LOWER, when="keeps_hessian"
    )  # ∇²(λᵀf), to which sweep 2 adds the cost's
    M: Array = scratch("sweep", "naw", LOWER, when="has_gains")
    trace: Array = scratch("stage", "nx", when="reflects")
    J_bar: Array = scratch("sweep", "nx", "n_reach", when="learns")
    g: Array = scratch("stage", "nz", when="learns")  # ∂E/∂z_k with the other stages held

    KS: Array = scratch("stage", "n_points", "dynamics.n_bent", when="large_reverse")  # K̄_s S_sᵀ, where bent

    phi_zz: Array = scratch("stage", "n_points", "dynamics.n_written_out", when="reflects")
    mu: Array = scratch("stage", "n_points", "nx", when="reflects")
    H_s: Array = scratch("stage", "n_points", "dynamics.n_pairs", when="keeps_H_s")
    SM: Array = scratch("sweep", "n_points", "dynamics.n_curved", "n_reach", when="reflects")
    M_s: Array = scratch("stage", "n_points", "dynamics.n_pairs", when="reflects")
    d: Array = scratch("stage", "n_points", "n_bending", when="reflects")
