"""The QP, its solution, the solver's settings and its workspace.

    minimise    Σ_k ½ Δw_kᵀ H_k Δw_k + gradient_kᵀ Δw_k + Σ_kj penalty_kj(a_kjᵀ Δw_k)
    subject to  Δξ_0 = initial,      Δξ_{k+1} = [A_k B_k] Δw_k + gap_k,      Δu_k = 0 for k < delay.

A row's penalty is convex and piecewise quadratic. It is a sum of pieces, each of which costs nothing inside
its two limits, and price · v + ½ curvature · v² at a distance v beyond one. A piece with neither is hard.
"""

from ..dynamics.jacobians import Jacobians
from ..language import Array, Part
from ..roles import LOWER, SYMMETRIC, derived, fixed, lasting, scratch

# How a solve ends. NO_FEASIBLE_POINT leaves the least violation, and STOPPED the best solution known.
# INACCURATE means that a round led so far away that digits were lost: load the rows and solve again.
SOLVED, NO_FEASIBLE_POINT, STOPPED, INACCURATE, FAILED = range(5)
# Who finds the active set: the stage-wise solver, or a dense one from the dual or from the condensed QP.
RICCATI, DUAL_ON_DEMAND, DUAL_ALWAYS, CONDENSED = range(4)


class RowPattern:
    """A stage's rows, in order: bounds on u, on u less the previous input and on x, and general rows."""

    nu: int
    nv: int
    first_input: int  # among the stage's variables
    n_bounded: int
    n_simple: int  # the rows before the general ones
    n_rows: int
    entries: Array  # of each non-zero of the general rows: its place in `c_z`, its row and its variable
    row_start: Array  # where each general row's entries start


class StageQP(Jacobians):
    """H_k = hessian_scale · (common + diag(input_curvature[k]) + stage_hessian[k])."""

    pattern: RowPattern
    n_rows: int
    n_extra: int  # pieces after the first of each row
    n_pieces: int
    row_of: Array  # for each piece
    yields: Array  # 1 for each row that gives way first where hard rows conflict
    has_prices: bool
    has_hard_rows: bool  # besides those on the inputs
    has_stage_hessian: bool
    scales_hessian: bool
    may_be_singular: bool
    may_pivot: bool  # whether it changes one side in each round, where it had to be regularised
    pivots_on_cycles: bool  # whether it also does so before it damps
    has_path: bool  # either
    steady: bool  # whether the matrices are the same in every solve, so that the factors can be

    common_hessian: Array = derived("nw", "nw")
    terminal_hessian: Array = derived("nc", "nc")  # at stage T, in place of the first two terms
    input_curvature: Array = scratch("stage", "nu")
    stage_hessian: Array = scratch("stage", "n_step", LOWER, when="has_stage_hessian")  # in (x, u)
    hessian_scale: float = lasting(when="scales_hessian")
    floor: Array = scratch("nu", when="may_be_singular")  # the curvature that inputs get if they lack any
    gradient: Array = scratch("stage", "nw")
    gap: Array = scratch("stage", "nx")
    initial: Array = scratch("nc")

    c_z: Array = scratch("stage", "constraints.n_jacobian")
    # How far each piece is beyond its upper and its lower limit, or −∞. They move with the iterate.
    over: Array = scratch("stage", "n_pieces")
    under: Array = scratch("stage", "n_pieces")
    price: Array = derived("n_pieces")
    curvature: Array = derived("n_pieces")
    stage_factor: Array = scratch("stage", "n_extra")  # on the price and the curvature of an extra piece
    row_factor: Array = derived("stage", "n_rows", when="long_stages")  # and of a row's own

    # The sizes of the values whose differences the data are. Their rounding is all that is left of a step.
    magnitude: float = scratch()  # in the norm of H
    floor_magnitude: float = scratch(when="may_be_singular")  # and of a move by a scale, in that of the floor
    row_magnitude: Array = derived("n_rows")


class Solution(Part):
    """The sides and the multipliers are also where the next solve starts."""

    has_costates: bool
    dw: Array = scratch("stage", "nw")
    side: Array = lasting(
        "stage", "n_pieces"
    )  # 0 inside, ±1 on or beyond a limit, ±2 where its price is paid
    multiplier: Array = lasting("stage", "n_pieces")
    costate: Array = lasting("stage", "nx", when="has_costates")  # the multipliers of the dynamics
    stopped_at: float = lasting()  # the τ from which a solve that was stopped goes on, damped, or else 0
    factorisations: int = scratch(whole=True)
    # As shares of the step.
    primal_residual: float = scratch()  # how far a piece is from where its multiplier puts it
    dual_residual: float = scratch()  # the last refinement, or 0 if none was needed


class QpSettings(Part):
    most_factorisations: int = scratch(whole=True)
    back_end: int = scratch(whole=True)
    strict_budget: int = fixed(whole=True)  # whether there can be a deadline
    deadline_us: float = scratch()  # on the clock
    round_us: float = scratch()  # a bound on a round's time, until some have shown it
    among_nodes: bool  # whether a search solves many QPs that differ in their bounds
    continues: int = scratch(
        whole=True, when="among_nodes"
    )  # whether this one's path starts at the last's end
    gives_up: int = scratch(whole=True, when="among_nodes")  # whether the least violation is of no interest


class DenseWork(Part):
    """A dense solver's arrays have run-time sizes, and so live outside the record."""

    dense_solver: int = fixed(whole=True)  # the address of a function with the arguments of quadprog's
    dense_scale: float = fixed()  # what the largest entry of a vector is scaled to
    dense_size: int = fixed(whole=True)  # the most rows
    dense_at: Array = fixed(18, whole=True)
    listed: int = scratch(whole=True)  # rows
    unknowns: int = scratch(whole=True)  # of the condensed QP


class QpWork(Part):
    dense: DenseWork
    has_dual_form: bool
    has_condensed_form: bool

    row_scale: Array = lasting(
        "stage", "n_rows"
    )  # 1 / √(aᵀH⁻¹a), which makes a row's distance one in that norm
    scaled: int = lasting(whole=True)  # whether that is up to date
    gradient_norm: float = scratch()  # a bound on it in the norm of H⁻¹, found with the scales
    regularised: int = derived(whole=True)  # whether the inputs needed their floor

    tau: float = scratch()  # how much stiffer than the cost a row on its limit is
    stiffness: Array = scratch("n_pieces")  # the same for each kind of row
    spring: Array = scratch("n_pieces")  # a curvature that acts with no price, or else ∞
    damped: int = scratch(whole=True)  # whether steps get a line search
    loose: int = scratch(
        whole=True
    )  # whether the rows listed for a dense solver act by their multipliers alone
    weight: Array = scratch("stage", "n_rows")  # each row's curvature, on the sides that it is on

    reuses_factors: bool  # whether those of a stage can outlast the factorisation that made them
    updates_factors: bool
    packs_symmetric: bool
    factorised: int = derived(whole=True, when="reuses_factors")  # whether the factors are for these weights:
    factorised_weight: Array = scratch("stage", "n_rows", when="reuses_factors", unless="steady")
    last_updated: int = derived(
        whole=True, when="updates_factors"
    )  # the last stage with an update's rounding
    unbounded_Y: Array = scratch("serial", "nu", "nu", when="updates_factors", unless="steady")
    cost_to_go: Array = scratch("serial", "nc", SYMMETRIC, unless="steady")
    gain: Array = scratch("serial", "nu", "nc", unless="steady")
    Y_factor: Array = scratch("serial", "nu", SYMMETRIC, unless="steady")

    closing: int = scratch(whole=True)  # whether the direction must still close the gaps
    residual: Array = scratch("stage", "nw")  # the iterate's gradient, with the rows' slopes
    feedforward: Array = scratch("serial", "nu")
    slope_to_go: Array = scratch("serial", "nx", when="has_costates")
    direction: Array = scratch("stage", "nw")
    moves: Array = scratch("stage", "n_rows")  # of each row, along the direction
    decrement: float = scratch()  # the direction's curvature
    # In the norm of the row scales.
    stride: float = scratch()  # the direction
    extent: float = scratch()  # the iterate
    longest_stride: float = scratch()
    primal_noise: float = scratch()  # what rounding leaves in the distance of a row that pulls
    dual_noise: float = scratch()  # and in the direction

    # Each piece's two t on the way to this QP, and a stage's first change: when, which and to what.
    homotopy: Array = scratch("stage", 2, "n_pieces", when="has_path")
    first_change: Array = scratch("stage", 3, when="has_path")

    # What `classify` found.
    hard_changes: float = scratch()  # the pieces that changed sides
    soft_changes: float = scratch()
    stale: int = scratch(whole=True)  # the last stage at which one did
    excess: float = scratch()  # how far the pieces are beyond their tolerance, in all
    stiffest_active: float = scratch()  # over the cost, of the pieces that pull. A bound counts as 1
