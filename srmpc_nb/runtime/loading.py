"""Copy a problem into the record that the kernels work in."""

from typing import Any

import numpy as np

from ..kernels.codes import A_CRITERION, OTHERS_CHANGED, WEIGHTS_CHANGED
from ..layout.layout import Layout
from ..layout.record import Record
from ..model import checks
from ..model.checks import Floats
from ..problem import lowering
from ..problem.objective import ExperimentDesign, Objective, stage_weights
from ..problem.problem import Problem


def check_size(problem: Problem, layout: Layout) -> None:
    """Refuses a problem that is too large, before any memory is taken."""
    needed = 8 * layout.most_words
    if needed > checks.MAX_BYTES:
        raise ValueError(
            f"this controller would need {needed / 2**30:.1f} GiB, past the limit of 2 GiB. Lower the "
            f"horizon ({problem.horizon}), substeps or the window"
        )


def new_workspace(problem: Problem, objective: Objective, layout: Layout, substeps: int) -> Record:
    """With the problem's fixed fields, the structured solver and no budget."""
    check_size(problem, layout)
    design: dict[str, Any] = {}
    if isinstance(objective, ExperimentDesign) and layout.objective == A_CRITERION:
        ne = layout.constants["ne"]
        design["stage_weights"] = np.zeros((layout.capacity, ne, ne))
        stages = np.arange(min(problem._delays), lowering.stages_of(problem) + 1)
        weights = stage_weights(objective, problem.horizon + 1, ne)
        design["stage_weights"][stages] = weights[(stages - stages[0]).clip(max=problem.horizon)]
    elif isinstance(objective, ExperimentDesign):
        design["design_weight"] = objective.weight
    ws = Record(layout)
    ws.set(**lowering.fixed_fields(problem), **lowering.planning_fields(problem, layout), **design)
    ws.set(iterations=1, curiosity=1)
    if layout.model.chooses_substeps:
        ws.set(fewest_substeps=substeps)
    ws.set(budget_us=np.inf, feedback_budget_us=np.inf)
    return ws


def sweeps_rest(ws: Record) -> bool:
    """Whether a step leaves them out, since the input would be the same."""
    return bool(ws.layout.constants["idle_sweeps"] and ws.barrier[0] == 0)


def input_delays(ws: Record) -> Any:
    return ws.delays if ws.layout.mixed_delays else np.full(ws.layout.model.nu, ws.delay)


def planned_stages(ws: Record) -> slice:
    """The N + 1 that users see, from the first at which a new input acts."""
    return slice(ws.delay, ws.delay + ws.T - ws.longest_delay + 1)


def planned_inputs(ws: Record) -> tuple[Any, Any]:
    """The index of the N rows that users see in a field of the inputs, each from its own delay on."""
    return np.arange(ws.T - ws.longest_delay)[:, None] + input_delays(ws), np.arange(ws.layout.model.nu)


def post_guess(ws: Record, inputs: Floats | None) -> None:
    """For the first plan to start from."""
    if inputs is not None:
        ws.new_plan[: len(inputs)], ws.replanned[...] = inputs, 1


def post_settings(ws: Record, problem: Problem) -> None:
    """Hand over all that a setter can change but the previews. The next `prepare` adopts it."""
    ws.set(
        **{f"new_{name}": value for name, value in lowering.settings_of(problem).items()},
        settings_changed=WEIGHTS_CHANGED | OTHERS_CHANGED,
    )
    post_terminal(ws, problem)


def post_terminal(ws: Record, problem: Problem) -> None:
    """The terminal cost, and what it follows."""
    ws.set(
        new_P_N=problem.P_N,
        new_terminal_centre=problem._terminal_centre,
        follows_Q=problem._given["P_N"] is None,
    )
    if ws.layout.follows_lqr:
        ws.set(new_lqr=problem._is_lqr)
    if ws.layout.has_tail:
        ws.set(new_open_ended=problem._is_open_ended)


def post_tables(ws: Record, problem: Problem, names: Any = None) -> None:
    """Start these previews, or all, from their row 0."""
    for number, (name, table) in enumerate(lowering.tables_of(problem).items()):
        if names is None or name in names:
            ws.tables[number] = table = np.ascontiguousarray(table)
            ws.table_at[number] = table.ctypes.data
            ws.run("set_preview", number, len(table), table.ctypes.data, True)


def clear(ws: Record, *roles: str) -> None:
    ws.set(**{name: 0 for name, field in ws.layout.fields.items() if field.role in roles})


def start_workspace(ws: Record, problem: Problem, estimate: Floats, cov: Floats) -> None:
    """Forget the past. The plan holds the states at the estimate, and the inputs at their reference."""
    clear(ws, "lasting", "scratch")
    post_settings(ws, problem)
    post_tables(ws, problem)
    ws.set(estimate=estimate, cov=cov if ws.layout.filters else 0)
    ws.run("show_first_rows")
    ws.run("start_state")


def lasting_state(ws: Record) -> dict[str, Any]:
    """All that a step leaves for the next, for the use of this release alone."""
    kept = (
        name for name, field in ws.layout.fields.items() if field.role in ("lasting", "setting", "pending")
    )
    return {name: getattr(ws, name).copy() for name in kept}


def load_lasting_state(ws: Record, state: dict[str, Any]) -> None:
    clear(ws, "scratch")
    ws.set(**state)
    ws.run("resume")
