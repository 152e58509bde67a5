"""The numbers by which the kernels and their callers name things."""

# The objectives.
NOMINAL, SELF_REFLECTIVE, A_CRITERION, D_CRITERION, E_CRITERION, DUAL = range(6)
# The kinds of row. A constraint on states alone is a STATE_ROW, and one that also has inputs a MIXED_ROW.
INPUT_ROW, RATE_ROW, STATE_ROW, MIXED_ROW, TERMINAL_ROW = range(5)
# The phases of a sample.
FRESH, PREPARED, ANSWERED = range(3)
# The bits of what the setters have changed: the weights, or anything else.
WEIGHTS_CHANGED, OTHERS_CHANGED = 1, 2

# The bits of Status.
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
