"""The integrator's constants and fields."""

from ..language import Array
from ..roles import fixed, lasting, scratch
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
    takes_hessian: bool  # whether that of the Hessian does

    rk_a: Array = fixed("rk_stages", "rk_stages")  # the scheme's coefficients times the step
    rk_b: Array = fixed("rk_stages")
    callbacks: Array = fixed(7, whole=True, when="untraced")  # the addresses of the model's functions
    lenient: int = lasting(whole=True)  # for this step, the root of a negative number is 0

    # Stage T is spare, and carries the filter's own point.
    z: Array = scratch("stage", "n_point")
    f: Array = scratch("stage", "nx")
    J: Array = scratch("stage", "nx", "nz")
    newton_inverse: Array = scratch("stage", "points", "nx", "nx", when="implicit")
    zeta: Array = scratch("stage", "points", "n_point", when="keeps_points")
    S: Array = scratch("stage", "points", "dynamics.n_curved", "nz", when="keeps_points")
    phi_z: Array = scratch("stage", "points", "dynamics.n_jacobian", when="keeps_points")

    lam: Array = scratch("stage", "nx", when="takes_hessian")
    H: Array = scratch("stage", "nz", "nz", when="keeps_hessian")  # ∇²(λᵀf), to which sweep 2 adds the cost's

    # For the third derivatives of the paper's objective.
    phi_zz: Array = scratch("stage", "points", "dynamics.n_hessian", when="reflects")
    mu: Array = scratch("stage", "points", "nx", when="reflects")
    H_s: Array = scratch("stage", "points", "dynamics.n_pairs", when="reflects")
    SM: Array = scratch("stage", "points", "dynamics.n_curved", "nz", when="reflects")
    M_s: Array = scratch("stage", "points", "dynamics.n_pairs", when="reflects")
    d: Array = scratch("stage", "points", "dynamics.n_curved", when="reflects")
