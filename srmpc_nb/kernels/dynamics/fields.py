"""The integrator's constants and fields."""

from ..language import Array
from ..roles import GAINS, HESSIAN, LOWER, MEASURE, REVERSE, TRACE, WAIT, during, fixed, lasting, scratch
from ..traced import Function


class Dynamics:
    dynamics: Function  # φ
    discrete: bool
    implicit: bool
    substeps: int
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
