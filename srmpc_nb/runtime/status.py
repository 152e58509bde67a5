"""What went wrong in one step, as bits that are the same in Python, in C and on the serial line."""

from enum import IntFlag


class Status(IntFlag):
    """The flags of one step; 0 is fine. docs/production.md says what to do about each."""

    OVER_BUDGET = 1
    MEASUREMENT_MISSING = 2
    MEASUREMENT_REJECTED = 4
    ESTIMATE_INCONSISTENT = 8
    LEARNING_SKIPPED = 16
    QP_ITERATION_LIMIT = 32
    QP_FAILED = 64
    MODEL_NOT_FINITE = 128
    SOFT_BOUND_EXCEEDED = 256
    INFEASIBLE = 512
    NOT_CONVERGED = 1024
    RISK_EXCEEDED = 2048

    FAULT = QP_FAILED | MODEL_NOT_FINITE
    """The input was a fallback."""
