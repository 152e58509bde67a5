"""The sizes, features and tables that kernels are specialised to. The parts of `Workspace` explain them."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..kernels import codes
from ..kernels.objectives.nominal import OUTPUTS
from ..kernels.tolerances import tolerances
from .description import Description
from .elimination import elimination

MOST_UNROLLED = 8  # variables of a stage. Beyond that, tiles are quicker to compile and to run
MOST_SUBSTEPS, MOST_SUBSTEPS_IN_A_PLAN = 1000, 64  # a wild plan must not stall a real-time step


def constants_of(problem: Description) -> dict[str, Any]:
    sizes = _sizes(problem)
    features = _features(problem, sizes)
    size = sizes["nx"] * features["implicit"]
    newton = elimination(size, (entry for entry in problem.model.dynamics.jacobian_at if entry[1] < size))
    patterns = {
        "newton": newton,
        "n_newton": newton.n_entries,
        "pattern": _pattern(problem, sizes, 0),
        "augmented_pattern": _pattern(problem, sizes, sizes["nt"]),
    }
    return sizes | features | _qp_features(problem, sizes | features) | _tables(problem, sizes) | patterns


def _sensor_varies(problem: Description) -> bool:
    return bool(problem.model.sensor.hessian_at or problem.sensor_noise.jacobian_at)


def _reach(problem: Description) -> list[int]:
    dynamics = problem.model.dynamics
    reach = set(dynamics.curved)
    while problem.model.integrator != "map":
        more = {variable for row, variable in dynamics.jacobian_at if row in reach} - reach
        if not more:
            break
        reach |= more
    return list(range(min(reach), max(reach) + 1)) if reach and _is_large(problem) else sorted(reach)


def _is_large(problem: Description) -> bool:
    model = problem.model
    return problem.simd and model.nx + len(model.learnt) + model.nu * (1 + problem.rate_terms) > MOST_UNROLLED


def _most_kept(problem: Description) -> int:
    """The substeps whose points there is room for. A plant that needs several at rest takes more to move."""
    model = problem.model
    grows = model.chooses_substeps and model.substeps > 1 and _could_retrace(problem)
    return model.substeps * (2 if grows else 1)


def _could_retrace(problem: Description) -> bool:
    return problem.objective != codes.SELF_REFLECTIVE and not problem.sample_capacity


def _sizes(problem: Description) -> dict[str, int]:
    model = problem.model
    nx, nu, nt, nv = model.nx, model.nu, len(model.learnt), model.nu if problem.rate_terms else 0
    ne, n_forecast, n_outputs = nx + nt, len(model.forecast_at), max(problem.costs.n_rows - OUTPUTS, 0)
    n_bounded, dual = nx if problem.state_bounds else 0, problem.objective == codes.DUAL
    n_bending = sum(variable < nx for variable in model.dynamics.curved)
    n_rows = nu + nv + n_bounded + problem.constraints.n_rows
    n_guarded = n_rows - nu - nv if dual else 0
    has_errors = bool(set(model.learnt) & set(model.forecast_at))
    return {
        **{"nx": nx, "nu": nu, "nt": nt, "nv": nv, "ne": ne, "ny": problem.ny, "nz": ne + nu},
        **{"nc": nv + nx, "nw": nv + nx + nu, "na": nv + ne, "naw": nv + ne + nu},
        **{"n_params": model.n_params, "n_forecast": n_forecast, "n_outputs": n_outputs},
        "n_point": ne + nu + n_forecast,
        "n_centre": nx + n_outputs + 1 if n_outputs else 0,
        "first_forecast": 2 + bool(n_outputs),
        "n_tracks": 2 + bool(n_outputs) + len(problem.forecast_sizes),
        "n_ahead": nx + nu + n_outputs + n_forecast,
        "n_rows_ahead": problem.sample_capacity or problem.capacity,
        "n_discrete": sum(count > 0 for count in problem.level_counts),
        "n_levels": max(problem.level_counts, default=0),
        "n_choices": max(problem.level_counts, default=0) + 1,
        "n_step": nx + nu,
        "n_affine": 1 + nv + ne,
        "n_largest": max(ne, nu, problem.ny, n_outputs),
        "n_bounded": n_bounded,
        "n_fed": nu + nv,
        "n_simple": nu + nv + n_bounded,
        "n_rows": n_rows,
        "n_guarded": n_guarded,
        "n_recorded": n_rows - nu - nv if dual or problem.constraints.nonlinear_rows else 0,
        "n_extra": 2 * n_guarded,
        "n_pieces": n_rows + 2 * n_guarded,
        "sensor_rows": model.sensor.n_rows,
        "sensor_columns": nu if _sensor_varies(problem) else 0,
        "n_cov": ne if problem.filters else 0,
        "nd": ne + nx,
        "n_factors": nx + 1 + problem.ny + has_errors,
        "n_common": 3 + has_errors,
        "n_directions": 3 + has_errors + (2 * problem.ny if problem.ny > 1 else 0),
        "n_adapted": 2 * nx + problem.ny,
        "n_slots": problem.window + 1,
        "chunk": 1024 if ne <= 16 else 64,
        "n_bending": n_bending,
        "n_carried": 0 if model.integrator == "map" else n_bending,
        "n_reach": len(_reach(problem)),
        "first_reached": min(_reach(problem), default=0),
        "substeps": model.substeps,
        "most_kept": _most_kept(problem),
        "most_substeps": MOST_SUBSTEPS_IN_A_PLAN if problem.capacity > 1 else MOST_SUBSTEPS,
        "substeps_for_jumps": 256 if problem.purpose == "model" else 16,
        "rk_stages": model.rk_stages,
        "rk_band": model.rk_stages if model.integrator == "implicit" else 1,
        "n_points": _most_kept(problem) * model.rk_stages,
    }


def _obstacles(problem: Description) -> list[int]:
    """The constraints that a plan may have to get round: nonlinear ones on the states alone."""
    mixed = problem.constraints.rows_with(problem.model.nx + len(problem.model.learnt))
    return [j for j in problem.constraints.nonlinear_rows if not mixed[j] and not problem.terminal_rows[j]]


def _has_constant_slopes(problem: Description) -> bool:
    """Whether J changes only with the settings, and nothing else needs the integrator or takes its place."""
    dynamics, costs = problem.model.dynamics, problem.costs
    varies: Any = (
        dynamics.nonlinear_rows or dynamics.forecast_rows or not dynamics.smooth or problem.quaternion_states
    )
    if problem.sample_capacity:  # so do the later samples' Hessian and noise
        outputs = [row for row in costs.forecast_rows if row >= OUTPUTS]
        varies = varies or costs.nonlinear_rows or not costs.smooth or outputs or problem.process_noise.n_rows
    plans = problem.purpose in ("controller", "offline", "export")
    return plans and not (varies or problem.moving_horizon or problem.objective == codes.SELF_REFLECTIVE)


def _features(problem: Description, sizes: dict[str, int]) -> dict[str, Any]:
    model, costs, constraints = problem.model, problem.costs, problem.constraints
    learns = problem.objective != codes.NOMINAL
    reflects, dual = problem.objective == codes.SELF_REFLECTIVE, problem.objective == codes.DUAL
    long_stages, has_discrete = problem.sample_capacity > 0, bool(problem.level_counts)
    varying_cost = bool(costs.hessian_at) or costs.n_rows > OUTPUTS or long_stages
    varying_noise = learns and bool(problem.process_noise.jacobian_at or problem.sensor_noise.jacobian_at)
    keeps_points = (learns and (reflects or sizes["n_reach"] > 0)) or problem.exact_hessian
    functions = (model.dynamics, costs, constraints, *[model.sensor] * learns)
    steers_filter = learns and bool(sizes["n_reach"] or _sensor_varies(problem) or varying_noise)
    flat_loss = not (steers_filter or costs.hessian_at or constraints.hessian_at)
    kinked = not model.dynamics.smooth
    has_kinks = not all(each.smooth for each in (model.dynamics, costs, constraints))
    nonlinear = varying_noise or any(function.nonlinear_rows for function in functions)
    sensor_sees_input = dual and any(model.sensor.rows_with(sizes["ne"]))
    stages_apart = not (varying_noise or sensor_sees_input or long_stages)
    noise_or_sensor = any(f.n_rows for f in (model.sensor, problem.process_noise, problem.sensor_noise))
    large, one_jacobian = _is_large(problem), _has_constant_slopes(problem) and not long_stages
    has_params = len({*model.learnt, *model.forecast_at}) < model.n_params
    runs = problem.purpose in ("controller", "export")
    return {
        "objective": problem.objective,
        "learns": learns,
        "reflects": reflects,
        "dual": dual,
        "has_gains": reflects or dual,
        "guards": sizes["n_guarded"] > 0,
        "delayed": problem.delayed,
        "decays": bool(set(model.learnt) & set(model.forecast_at)),
        "filters": problem.filters,
        "adapts": problem.adapts,
        "watches": problem.filters and problem.purpose in ("controller", "export", "replay"),
        "has_window": problem.window > 0,
        "moving_horizon": problem.moving_horizon,
        "logged_window": problem.moving_horizon and problem.purpose == "replay",
        "bounded_path": problem.moving_horizon and (problem.has_range or bool(model.learnt)),
        "has_range": problem.has_range,
        "follows_lqr": problem.follows_lqr,
        "has_tail": problem.has_tail,
        "chooses_substeps": model.chooses_substeps,
        "watches_motion": bool(model.dynamics.nonlinear_rows) or kinked or problem.purpose == "model",
        "kinked": kinked,
        "has_kinks": has_kinks,
        "linear": not model.dynamics.nonlinear_rows,
        "nonlinear": nonlinear,
        "constant_slopes": _has_constant_slopes(problem),
        "long_stages": long_stages,
        "sums_effects": long_stages and (learns or problem.exact_hessian),
        "decays_by_stage": long_stages and bool(set(model.learnt) & set(model.forecast_at)),
        "has_discrete": has_discrete,
        "is_convex": not (nonlinear or has_kinks),
        "relinearises": has_discrete and (nonlinear or has_kinks or problem.purpose == "offline"),
        "mixed_delays": problem.mixed_delays,
        "offline": problem.purpose == "offline",
        "logged": problem.purpose in ("replay", "fit"),
        "replaying": problem.purpose == "replay",
        "tol": tolerances(problem.single),
        "second_order": problem.second_order,
        "uncertain_noise": problem.second_order and bool(problem.sensor_noise.hessian_at),
        "sensor_varies": _sensor_varies(problem),
        "sees_input_before": problem.rate_terms or model.sensor.n_rows + problem.sensor_noise.n_rows > 0,
        "varying_noise": varying_noise,
        "curved_noise": learns and bool(problem.process_noise.hessian_at or problem.sensor_noise.hessian_at),
        "varying_cost": varying_cost,
        "varying_hessian": problem.exact_hessian or varying_cost or bool(constraints.hessian_at),
        "keeps_hessian": reflects or problem.exact_hessian or (dual and varying_cost),
        "hard_bounds": problem.state_bounds == "hard",
        "soft_bounds": problem.state_bounds == "soft",
        "a_criterion": problem.objective == codes.A_CRITERION,
        "forecasts_cov": learns or problem.purpose == "offline" or (long_stages and problem.filters),
        "discrete": model.integrator == "map",
        "implicit": model.integrator == "implicit",
        "untraced": model.dynamics.by_address,
        "has_roots": any(".lenient" in source for source in model.dynamics.sources + model.sensor.sources),
        "keeps_points": keeps_points,
        "retraces": keeps_points and problem.purpose == "export" and _could_retrace(problem),
        "simd": problem.simd,
        "large": large,
        "large_slopes": large and not one_jacobian,
        "large_reverse": large and learns,
        "keeps_H_s": reflects or (large and problem.exact_hessian),
        "one_jacobian": one_jacobian,
        "many_jacobians": not one_jacobian,
        "fixed_jacobian": one_jacobian
        and problem.purpose == "export"
        and not (has_params or model.chooses_substeps),
        "steady_filter": one_jacobian and not noise_or_sensor,
        "in_turns": dual and steers_filter and stages_apart and sizes["ne"] > MOST_UNROLLED and runs,
        "steers_filter": steers_filter,
        "flat_loss": flat_loss,
        "idle_sweeps": learns and flat_loss and sizes["n_guarded"] == 0,
        "takes_hessian": reflects or problem.exact_hessian,
        "sensor_sees_input": sensor_sees_input,
        "nonlinear_sensor": model.sensor.n_rows > 0,
        "tables_outside": problem.purpose != "export",
        "tables_inside": problem.purpose == "export",
        "traced_costs": costs.n_rows > 0,
        "exact_hessian": problem.exact_hessian,
        "has_curved_rows": bool(constraints.nonlinear_rows),
        "has_mixed_rows": any(constraints.rows_with(sizes["ne"])),
        "has_obstacles": bool(_obstacles(problem)),
        "angle_states": problem.angle_states,
        "quaternion_states": problem.quaternion_states,
        "quaternion_readings": problem.quaternion_readings,
    }


def _spreads_move(problem: Description, known: dict[str, Any]) -> bool:
    return bool(known["n_reach"] or problem.process_noise.jacobian_at or problem.constraints.hessian_at)


def _qp_features(problem: Description, known: dict[str, Any]) -> dict[str, bool]:
    """The problem's, in the QP's terms."""
    has_hard_rows = problem.constraints.n_rows > 0 or known["hard_bounds"]
    steady = not (known["nonlinear"] or known["n_forecast"] or known["untraced"])
    may_pivot = known["traced_costs"] and not known["nonlinear"]
    pivots_on_cycles = has_hard_rows and not steady  # a linear plant gains too little for the memory
    has_stage_hessian = known["varying_hessian"] or known["curved_noise"]
    keeps_scales = steady and not (known["dual"] or known["has_discrete"])
    rescales = known["traced_costs"] or (has_hard_rows and not keeps_scales)
    same_hessian = not (has_stage_hessian or known["traced_costs"] or known["nt"] or steady)
    return {
        "reuses_factors": steady or rescales or known["large"],
        "updates_factors": known["large"] and not known["traced_costs"],
        "shares_factors": known["large"] and known["in_turns"] and same_hessian,
        "packs_symmetric": problem.purpose == "export",
        "has_hard_rows": has_hard_rows,
        "has_prices": problem.constraints.n_rows > 0 or (known["dual"] and known["hard_bounds"]),
        "has_stage_hessian": has_stage_hessian,
        "scales_hessian": known["nonlinear"],
        "may_be_singular": known["traced_costs"],
        "may_pivot": may_pivot,
        "pivots_on_cycles": pivots_on_cycles,
        "has_path": may_pivot or pivots_on_cycles,
        "among_nodes": known["has_discrete"],
        "has_costates": not known["linear"] or known["traced_costs"] or known["has_obstacles"],
        "rescales": rescales,
        "steady": steady,
        "counts_crossings": known["dual"] and has_hard_rows and problem.adapts,
        "spreads_move": known["dual"] and has_hard_rows and _spreads_move(problem, known),
        "has_dual_form": problem.dense == "dual",
        "has_condensed_form": problem.dense == "condensed",
    }


def _pattern(problem: Description, sizes: dict[str, int], nt: int) -> SimpleNamespace:
    """A `RowPattern`, in variables that have so many entries of θ."""
    nx, nv, left_out = sizes["nx"], sizes["nv"], sizes["nt"] - nt
    entries = [
        (e, sizes["n_simple"] + row, nv + (a if a < nx else a - left_out))
        for e, (row, a) in enumerate(problem.constraints.jacobian_at)
        if not nx <= a < nx + left_out
    ]
    rows = range(sizes["n_simple"], sizes["n_rows"] + 1)
    return SimpleNamespace(
        **{name: sizes[name] for name in ("nu", "nv", "n_bounded", "n_simple", "n_rows")},
        first_input=nv + nx + nt,
        entries=np.array(entries, np.int32).reshape(-1, 3),
        row_start=np.searchsorted([row for _, row, _ in entries], rows).astype(np.int32),
    )


def _mirrored(problem: Description) -> Any:
    places = {entry: e for e, entry in enumerate(problem.model.dynamics.jacobian_at)}
    return np.reshape([(e, places[j, i]) for (i, j), e in places.items() if (j, i) in places], (-1, 2))


def _tables(problem: Description, sizes: dict[str, int]) -> dict[str, Any]:
    constraints, reach = problem.constraints, _reach(problem)
    kinds = [codes.INPUT_ROW] * sizes["nu"] + [codes.RATE_ROW] * sizes["nv"]
    kinds += [codes.STATE_ROW] * sizes["n_bounded"]
    for terminal, mixed in zip(problem.terminal_rows, constraints.rows_with(sizes["ne"]), strict=True):
        kinds.append(codes.TERMINAL_ROW if terminal else codes.MIXED_ROW if mixed else codes.STATE_ROW)
    with_state = {row for row, variable in constraints.jacobian_at if variable < sizes["nx"]}
    alone = [False] * sizes["n_simple"] + [j not in with_state for j in range(constraints.n_rows)]
    tables = {
        "learnt": problem.model.learnt,
        "forecast_at": problem.model.forecast_at,
        "is_error": [index in problem.model.forecast_at for index in problem.model.learnt],
        "needs_input": problem.costs.rows_with(sizes["ne"]),
        "reach": reach,
        "discrete_inputs": [i for i, count in enumerate(problem.level_counts) if count],
        "level_count": [max(count, 1) for count in problem.level_counts],
        "place_in_reach": [reach.index(a) if a in reach else -1 for a in range(sizes["nz"])],
        "row_kind": kinds,
        "row_of": [*range(sizes["n_rows"]), *(sizes["n_fed"] + n // 2 for n in range(sizes["n_extra"]))],
        "mirrored": _mirrored(problem),
        "on_inputs": alone,
        "yields": [any(alone) and not each for each in alone],
        "is_curved": [
            j - sizes["n_simple"] in problem.constraints.nonlinear_rows for j in range(sizes["n_rows"])
        ],
        "is_obstacle": [j - sizes["n_simple"] in _obstacles(problem) for j in range(sizes["n_rows"])],
    }
    return {name: np.array(table, np.int32) for name, table in tables.items()}
