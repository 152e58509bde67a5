"""What went wrong in one step, as bits that are the same in Python, in C and on the serial line."""

from enum import IntFlag


class Status(IntFlag):
    """The flags of one step, or 0 if all is well. docs/production.md says what to do about each."""

    OVER_BUDGET = 1
    """The step took longer than its budget."""
    MEASUREMENT_MISSING = 2
    """A reading that was due, or part of `u_applied`, was NaN."""
    MEASUREMENT_REJECTED = 4
    """A reading or another value was ignored as an outlier, too old or an overload code."""
    ESTIMATE_INCONSISTENT = 8
    """The innovations do not fit the model and its noise."""
    LEARNING_SKIPPED = 16
    """The objective's uncertainty term was undefined, and was left out."""
    QP_ITERATION_LIMIT = 32
    """The solver stopped before the optimum, and used the best plan found."""
    QP_FAILED = 64
    """The solver found no solution."""
    MODEL_NOT_FINITE = 128
    """The model or a derivative was NaN or infinite."""
    SOFT_BOUND_EXCEEDED = 256
    """The estimate or the plan violates a soft limit."""
    INFEASIBLE = 512
    """No plan satisfies the hard limits. The input minimises the violation."""
    NOT_CONVERGED = 1024
    """The iterations did not converge, and the input is unreliable."""
    RISK_EXCEEDED = 2048
    """The plan satisfies a hard limit, but not its full margin."""

    FAULT = QP_FAILED | MODEL_NOT_FINITE
    """The input was a fallback."""
