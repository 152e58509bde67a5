"""Every tolerance that follows from the precision. None has a unit: each is a share of a scale."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    # Arithmetic.
    epsilon: float
    rounding: float  # a few units in the last place of 1
    accumulated: float  # what rounding leaves in a value that a whole horizon has gone into
    tiny: float  # far below any variance, and with a finite inverse

    # Weights and covariances that users give, with a unit diagonal.
    asymmetry: float
    rounded_eigenvalue: float
    least_eigenvalue: float

    # The implicit integrator's iteration.
    newton: float
    newton_failure: float
    newton_noise: float  # what it leaves, in roundings

    # A pivot of Y, as a share of the largest entry that Y has had in its place.
    singular: float
    regular: float  # what a singular one is raised to

    # The QP, as shares of its step.
    row: float  # a row's distance from where its multiplier puts it
    bound: float  # the same for an input's bound, to which the input is then rounded
    side: float  # a row that is wrong by no more than this stays on its side
    refinement: float  # a longer direction leaves the rounding of stiff rows in the iterate
    drift: float  # what the rounding of earlier, longer directions may leave in it
    weakest_row: float  # a row that inputs hardly reach counts as reached by this share of its best stage

    # The QP's penalty parameter τ.
    softest: float
    whole_steps: float
    relaxed: float
    stiffest: float
    stiffest_rate: float
    stiffening: float
    stiff: float  # rows beyond this cost the factorisation digits that show
    yielding: float  # the weight of a row on the states, beside one on the inputs alone

    # The SQP's scaled residual and steps.
    resolution: float  # the least scale, as a share of a variable's distance from 0
    floor: float  # with no curvature, a step is at most its scale over this
    aim: float  # of a first plan, and of `solve` where the user names no tolerance
    converged: float  # what then counts as reached
    tangent: float  # what the first input may always miss of a curved limit
    stalled: float  # a step that changes nothing
    nudge: float

    # The objectives.
    least_feedback: float
    stiffest_margin: float  # over the cost's stiffness
    heaviest_weight: float
    tied_eigenvalues: float
    settled_tail: float
    squarings: int  # of a closed loop, in which growth must show. More would make it up
    most_turns: float  # beyond so many, an angle's digits no longer say where on the circle it is


def tolerances(single: bool) -> Tolerances:
    epsilon = 2.0 ** (-23 if single else -52)

    def by_precision(in_double: float, in_single: float) -> float:
        return in_single if single else in_double

    return Tolerances(
        epsilon=epsilon,
        rounding=4 * epsilon,
        accumulated=by_precision(512, 16) * epsilon,
        tiny=by_precision(1e-100, 1e-30),
        asymmetry=by_precision(1e-6, 1e-5),
        rounded_eigenvalue=by_precision(1e-7, 1e-5),
        least_eigenvalue=by_precision(1e-12, 1e-6),
        newton=by_precision(1e-12, 1e-6),
        newton_failure=by_precision(1e-6, 1e-3),
        newton_noise=by_precision(1e5, 20.0),
        singular=by_precision(512, 16) * epsilon,
        regular=by_precision(1e-6, 1e-3),
        row=by_precision(1e-13, 1e-4),
        bound=by_precision(1e-11, 1e-4),
        side=by_precision(1e-12, 2e-6),
        refinement=by_precision(1e-6, 1e-2),
        drift=by_precision(1e-10, 1e-3),
        weakest_row=by_precision(1e-12, 1e-8),
        softest=by_precision(1e2, 1e1),
        whole_steps=by_precision(1e8, 1e3),
        relaxed=by_precision(1e10, 1e4),
        stiffest=by_precision(1e12, 1e5),
        stiffest_rate=by_precision(1e13, 2e5),
        stiffening=by_precision(1e2, 1e1),
        stiff=by_precision(1e4, 2e3),
        yielding=by_precision(1e-4, 1e-2),
        resolution=epsilon**0.5,
        floor=by_precision(1e-4, 1e-2),
        aim=by_precision(1e-10, 1e-4),
        converged=by_precision(1e-6, 1e-3),
        tangent=by_precision(1e-8, 1e-5),
        stalled=by_precision(1e-13, 1e-5),
        nudge=by_precision(1e-12, 1e-5),
        least_feedback=by_precision(1e-6, 1e-3),
        stiffest_margin=by_precision(1e5, 1e3),
        heaviest_weight=by_precision(1e9, 1e4),
        tied_eigenvalues=by_precision(1e-9, 1e-4),
        settled_tail=by_precision(1e-7, 1e-4),
        squarings=12 if single else 16,
        most_turns=by_precision(1e8, 1e5),
    )
