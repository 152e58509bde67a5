"""The integrator's constants and fields."""

from ..language import Array
from ..roles import GAINS, HESSIAN, LOWER, MEASURE, REVERSE, TRACE, WAIT, during, fixed, lasting, scratch
from ..traced import Function


class Dynamics:
    dynamics: Function  # φ
    discrete: bool
    implicit: bool
    substeps: int  # if the kernels choose them, those whose points there is room for
    rk_stages: int
    rk_band: int  # how many earlier slopes a Runge-Kutta stage uses
    points: int  # substeps · rk_stages
    has_roots: bool
    keeps_points: bool  # whether a later pass follows the first
    keeps_inverses: bool
    takes_hessian: bool  # whether that of the Hessian does
    large: bool  # whether matrices are tiled, and sensitivities taken a column at a time

    n_bending: int  # the states among the curved variables, where they come first
    n_carried: int  # those whose sensitivities are not the identity's
    n_reach: int
    reach: Array  # the variables of z on which a curved one depends within a step. No others curve f
    place_in_reach: Array  # of each variable, or −1

    rk_a: Array = fixed("rk_stages", "rk_stages")  # the scheme's coefficients times the step
    rk_b: Array = fixed("rk_stages")
    callbacks: Array = fixed(7, whole=True, when="untraced")  # the addresses of the model's functions
    lenient: int = lasting(whole=True)  # for this step, the root of a negative number is 0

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
    substeps_taken: int = scratch(whole=True, when="chooses_substeps")
    step_scale: float = scratch(
        when="chooses_substeps"
    )  # of rk_a and rk_b, which are then for a whole sample
    frozen: int = scratch(whole=True, when="chooses_substeps")  # states stand still, so φ_z is constant
    step_error: float = scratch(when="chooses_substeps")  # in tolerances
    rate_squared: Array = scratch("stage", when="chooses_substeps")  # of the fastest mode
    beyond_checked: Array = scratch("stage", when="chooses_substeps", used=during(MEASURE, WAIT))
    finer_f: Array = scratch("stage", "nx", when="chooses_substeps", used=during(MEASURE, WAIT))

    # Stage T is spare, and carries the filter's own point.
    z: Array = scratch("stage", "n_point", used=during(MEASURE, WAIT))
    f: Array = scratch("stage", "nx", used=during(MEASURE, WAIT))
    J: Array = scratch("stage", "nx", "nz")
    J_rows: Array = scratch("serial", "nx", "nz", when="large")  # the same, for the recursions
    newton_inverse: Array = scratch(
        "stage", "points", "nx", "nx", when="keeps_inverses", used=during(MEASURE, REVERSE)
    )
    zeta: Array = scratch("stage", "points", "n_point", when="keeps_points", used=during(MEASURE, REVERSE))
    S: Array = scratch(
        "stage", "points", "n_carried", "n_reach", when="keeps_points", used=during(MEASURE, REVERSE)
    )
    phi_z: Array = scratch(
        "stage", "points", "dynamics.n_jacobian", when="keeps_points", used=during(MEASURE, REVERSE)
    )

    lam: Array = scratch("stage", "nx", when="takes_hessian")
    H: Array = scratch(
        "stage", "nz", LOWER, when="keeps_hessian", used=during(HESSIAN, GAINS)
    )  # ∇²(λᵀf), to which sweep 2 adds the cost's

    # For the third derivatives of the paper's objective.
    phi_zz: Array = scratch(
        "stage", "points", "dynamics.n_hessian", when="reflects", used=during(HESSIAN, REVERSE)
    )
    mu: Array = scratch("stage", "points", "nx", when="reflects", used=during(HESSIAN, REVERSE))
    H_s: Array = scratch(
        "stage", "points", "dynamics.n_pairs", when="reflects", used=during(HESSIAN, REVERSE)
    )
    SM: Array = scratch(
        "stage", "points", "dynamics.n_curved", "n_reach", when="reflects", used=during(TRACE, REVERSE)
    )
    M_s: Array = scratch("stage", "points", "dynamics.n_pairs", when="reflects", used=during(TRACE, REVERSE))
    d: Array = scratch("stage", "points", "n_bending", when="reflects", used=during(TRACE, REVERSE))
