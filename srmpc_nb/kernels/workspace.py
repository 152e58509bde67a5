"""Everything that a controller holds: the constants that it is compiled for, and the fields of its record."""

from .dynamics.fields import Dynamics
from .fields import Cost, Logged, Plan, Previews, Rival, Settings, Sizes, Step, Tail
from .filter.fields import Filter
from .learning.fields import Caution, Learning
from .qp.fields import Rows, Solver, StageQP

# ws.objective
NOMINAL, SELF_REFLECTIVE, A_CRITERION, D_CRITERION, E_CRITERION, DUAL = range(6)
# ws.back_end: the stage-wise solver, quadprog's own routine, or a dense solver called through Python
RICCATI, QUADPROG, CALLBACK = range(3)
# ws.row_kind: a constraint on states alone is a STATE_ROW, and one that also has inputs a MIXED_ROW
INPUT_ROW, RATE_ROW, STATE_ROW, MIXED_ROW, TERMINAL_ROW = range(5)
# ws.phase
FRESH, PREPARED, ANSWERED = range(3)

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
FAULT = QP_FAILED | MODEL_NOT_FINITE


class Workspace(
    Sizes,
    Settings,
    Tail,
    Previews,
    Plan,
    Rival,
    Cost,
    Step,
    Dynamics,
    Filter,
    Learning,
    Caution,
    StageQP,
    Rows,
    Solver,
    Logged,
):
    """Each part declares its own."""
