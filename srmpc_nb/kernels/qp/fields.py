"""The stage QP as data, and the fields of its solver. `solve.py` states the problem."""

from ..language import Array
from ..roles import LOWER, MEASURE, MOVE, SOLVE, WAIT, WEIGH, derived, factor, fixed, lasting, scratch
from ..traced import Function


class StageQP:
    """Stage k has the Hessian common + diag(input_curvature[k]) + stage_hessian[k] + blocks[k]."""

    general: bool  # whether there is a traced cost, a constraint or a hard state bound
    varying_hessian: bool
    economic: bool  # whether the dynamics' curvature is part of it

    common_hessian: Array = derived("nw", "nw")
    terminal_hessian: Array = derived("nc", "nc")  # at stage T, in place of the first two terms
    input_curvature: Array = scratch("stage", "nu")
    stage_hessian: Array = scratch("stage", "nz", LOWER, when="varying_hessian")
    gradient: Array = scratch("stage", "nw")
    defect: Array = scratch("stage", "nx")

    costate: Array = lasting("stage", "nx", when="economic")  # the last QP's multipliers of the dynamics
    scale: Array = scratch("nz", when="general")  # how far each variable can move
    floor: Array = scratch("nu", when="general")  # the least curvature that an input gets

    learning: int = scratch(whole=True)  # whether E is in the QP
    rho: float = scratch()  # 1/2E, the rank-one term's weight
    gamma_start: float = scratch()  # the weight of g before that term acts
    drag: Array = scratch("stage", "nw", when="hold_gradient")  # the preconditioner's pull


class Rows:
    """The limits of a stage, in order: input bounds, rate limits, state bounds, constraints."""

    limits: Function  # the constraints
    n_bounded: int  # nx with state bounds, otherwise 0
    soft_bounds: bool
    hard_bounds: bool
    n_simple: int  # the rows before the constraints
    n_rows: int
    row_kind: Array
    stateless: Array  # 1 for each row that is a constraint on the inputs alone
    yields: Array  # 1 for each other row, if there is such a one
    curved_limits: bool
    curved_inputs: Array  # the constraints that are nonlinear and depend on u
    row_start: Array  # where each constraint's entries start in `limits.jacobian_at`

    lower: Array = derived("n_rows")
    upper: Array = derived("n_rows")
    penalty: Array = derived("n_rows")
    linear_penalty: Array = derived("n_rows")
    first_stage: Array = derived("n_rows")
    last_stage: Array = derived("n_rows")

    c: Array = scratch("stage", "limits.n_rows")
    c_z: Array = scratch("stage", "limits.n_jacobian")
    over: Array = scratch("stage", "n_rows")  # value − upper, and −∞ where there is no such limit
    under: Array = scratch("stage", "n_rows")  # lower − value


class Solver:
    qp_iterations: int = fixed(whole=True)
    side: Array = lasting("stage", "n_rows")  # 0 inside, ±1 on or beyond a limit, ±2 where a force is capped
    multiplier: Array = lasting("stage", "n_rows")
    firmness: Array = lasting("stage", "n_rows")  # 1 / √(aᵀH⁻¹a), the unit in which a row is judged
    measured: int = lasting(whole=True)  # whether that is up to date

    tau: float = scratch()  # how much stiffer than the cost an active row is
    stiffness: Array = scratch("n_rows")  # the same for each kind of row
    spring: Array = scratch("n_rows")  # a quadratic penalty that acts alone, or else ∞
    has_caps: bool
    cap: Array = scratch("n_rows", when="has_caps")  # of the force on a limit, or else 0
    beyond_cap: Array = scratch("n_rows", when="has_caps")  # how that force rises with the violation
    weight: Array = scratch("stage", "n_rows", used=MEASURE | WAIT | SOLVE)
    moves: Array = scratch("stage", "n_rows", used=MOVE)  # of each row, along the direction

    strained: int = scratch(whole=True)  # whether the forces are the solver's, and say nothing of the cost
    closing: int = scratch(whole=True)  # whether the direction must still close the gaps
    dw: Array = scratch("stage", "nw", used=WAIT | SOLVE)  # the iterate, as a step from the plan
    direction: Array = scratch("stage", "nw", used=MOVE)
    residual: Array = scratch("stage", "nw", used=WAIT | WEIGH)  # the iterate's gradient, with the forces
    gamma: float = scratch()  # the weight of g at the iterate
    gamma_change: float = scratch()  # along the direction
    decrement: float = scratch()  # the direction's curvature
    length: float = scratch()  # of the step along it
    stride: float = scratch()  # the direction's size, and the iterate's, in the units of `firmness`
    extent: float = scratch()

    steady: bool  # whether the QP's matrices are the same in every step, so that its factors can be
    factorised: int = derived(whole=True, when="steady")  # whether they are
    floored: int = derived(whole=True, when="steady")  # a floor follows the gradient, and then they are not
    factorised_weight: Array = derived("stage", "n_rows", when="steady")
    cost_to_go: Array = factor("serial", "nc", "nc")
    gain: Array = factor("serial", "nu", "nc")
    Y_factor: Array = factor("serial", "nu", "nu")
    feedforward: Array = scratch("serial", "nu", "n_sides", used=WAIT | SOLVE)  # for the residual, and for g
    change_in_E: Array = scratch("nc", when="learns")  # gᵀΔz over the stages, for a unit of each Δξ
    change_in_E_fed: Array = scratch(2, when="learns")  # and for each feedforward

    # A dense solver's arrays have run-time sizes, and so live outside the record.
    dense: bool
    back_end: int = fixed(whole=True)
    dense_solver: int = fixed(whole=True)
    dense_scale: float = fixed()  # what the largest violation is scaled to
    dense_size: int = fixed(whole=True)
    dense_at: Array = fixed(17, whole=True)
    listed: int = scratch(whole=True)
    loose: int = scratch(whole=True)  # whether the listed rows act by their multipliers alone
