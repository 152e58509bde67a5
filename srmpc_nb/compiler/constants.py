"""The sizes, features and tables that kernels are specialised to. The parts of `Workspace` explain them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..kernels import workspace as codes
from ..kernels.cost import OUTPUTS

if TYPE_CHECKING:
    from .layout import Layout

MOST_UNROLLED = 8  # variables of a stage. Each unrolled statement takes Numba a while
MOST_SUBSTEPS, MOST_SUBSTEPS_IN_A_PLAN = 1000, 64  # a wild plan must not stall a real-time step


def constants_of(layout: "Layout") -> dict[str, Any]:
    sizes = _sizes(layout)
    return sizes | _features(layout, sizes) | _tables(layout, sizes)


def _sensor_varies(layout: "Layout") -> bool:
    return bool(layout.model.sensor.hessian_at or layout.sensor_noise.jacobian_at)


def _reach(layout: "Layout") -> list[int]:
    dynamics = layout.model.dynamics
    reach = set(dynamics.curved)
    while layout.model.integrator != "map":
        more = {variable for row, variable in dynamics.jacobian_at if row in reach} - reach
        if not more:
            break
        reach |= more
    return sorted(reach)


def _sizes(layout: "Layout") -> dict[str, int]:
    model = layout.model
    nx, nu, nt, nv = model.nx, model.nu, len(model.learnt), model.nu if layout.rate_terms else 0
    ne, n_forecast, n_outputs = nx + nt, len(model.forecast_at), max(layout.costs.n_rows - OUTPUTS, 0)
    n_bounded, dual = nx if layout.state_bounds else 0, layout.objective == codes.DUAL
    n_bending = sum(variable < nx for variable in model.dynamics.curved)
    return {
        **{"nx": nx, "nu": nu, "nt": nt, "nv": nv, "ne": ne, "ny": layout.ny},
        **{"nc": nv + ne, "nz": ne + nu, "nw": nv + ne + nu, "n_point": ne + nu + n_forecast},
        **{"n_params": model.n_params, "n_forecast": n_forecast, "n_outputs": n_outputs},
        "n_centre": nx + n_outputs + 1 if n_outputs else 0,
        "n_tracks": 2 + bool(n_outputs) + len(layout.forecast_sizes),
        "n_ahead": nx + nu + n_outputs + n_forecast,
        "n_step": nx + nu,
        "n_affine": 1 + nv + ne,
        "n_largest": max(ne, nu, layout.ny, n_outputs) if layout.purpose == "export" else ne,
        "rival_costates": nx if layout.economic else 0,
        "n_bounded": n_bounded,
        "n_simple": nu + nv + n_bounded,
        "n_rows": nu + nv + n_bounded + layout.limits.n_rows,
        "n_sides": 1 if layout.objective == codes.NOMINAL else 2,
        "sensor_rows": model.sensor.n_rows,
        "sensor_columns": nu if _sensor_varies(layout) else 0,
        "gain_columns": layout.ny if dual or _sensor_varies(layout) else 0,
        "chunk": 1024 if ne <= 16 else 64,
        "n_bending": n_bending,
        "n_carried": 0 if model.integrator == "map" else n_bending,
        "n_reach": len(_reach(layout)),
        "n_fed": nu + nv,
        "n_guarded": n_bounded + layout.limits.n_rows if dual else 0,
        "substeps": model.substeps,
        "most_substeps": MOST_SUBSTEPS_IN_A_PLAN if layout.capacity > 1 else MOST_SUBSTEPS,
        "substeps_for_jumps": 256 if layout.purpose == "model" else 16,
        "rk_stages": model.rk_stages,
        "rk_band": model.rk_stages if model.integrator == "implicit" else 1,
        "points": model.substeps * model.rk_stages,
    }


def _obstacles(layout: "Layout") -> list[int]:
    """The constraints that a plan may have to get round: nonlinear ones on the states alone."""
    mixed = layout.limits.rows_with(layout.model.nx + len(layout.model.learnt))
    return [j for j in layout.limits.nonlinear_rows if not mixed[j] and not layout.terminal_rows[j]]


def _obstacle_states(layout: "Layout") -> tuple[int, ...]:
    rows = _obstacles(layout)
    return tuple(sorted({a for j, a in layout.limits.jacobian_at if j in rows and a < layout.model.nx}))


def _curved_inputs(layout: "Layout") -> list[int]:
    mixed = layout.limits.rows_with(layout.model.nx + len(layout.model.learnt))
    return [j for j in layout.limits.nonlinear_rows if mixed[j]]


def _features(layout: "Layout", sizes: dict[str, int]) -> dict[str, Any]:
    model, learns = layout.model, layout.objective != codes.NOMINAL
    reflects, dual = layout.objective == codes.SELF_REFLECTIVE, layout.objective == codes.DUAL
    guards = dual and bool(layout.state_bounds or layout.limits.n_rows)
    varying_cost = bool(layout.costs.hessian_at) or layout.costs.n_rows > OUTPUTS
    varying_noise = learns and bool(layout.process_noise.jacobian_at or layout.sensor_noise.jacobian_at)
    keeps_points = learns or layout.economic
    curved_rows = layout.economic or bool(layout.costs.hessian_at or layout.limits.hessian_at)
    nonlinear = (model.dynamics, layout.costs, layout.limits, *[model.sensor] * learns)
    controls_steps = varying_noise or any(function.nonlinear_rows for function in nonlinear)
    steers_filter = learns and bool(sizes["n_reach"] or _sensor_varies(layout) or varying_noise)
    flat_loss = not (steers_filter or layout.costs.hessian_at or layout.limits.hessian_at)
    kinked = not model.dynamics.smooth
    real_time = layout.purpose in ("controller", "export")
    return {
        "objective": layout.objective,
        "learns": learns,
        "reflects": reflects,
        "dual": dual,
        "has_gains": reflects or dual,
        "guards": guards,
        "delayed": layout.delayed,
        "follows_lqr": layout.follows_lqr,
        "has_tail": layout.has_tail,
        "chooses_substeps": model.chooses_substeps,
        "watches_motion": bool(model.dynamics.nonlinear_rows) or kinked or layout.purpose == "model",
        "kinked": kinked,
        "mixed_delays": layout.mixed_delays,
        "logged": layout.purpose in ("replay", "fit"),
        "replaying": layout.purpose == "replay",
        "rounding": 4 * float(np.finfo(np.float32 if layout.single else np.float64).eps),
        "tiny": 1e-30 if layout.single else 1e-100,
        "single": layout.single,
        "second_order": layout.second_order,
        "uncertain_noise": layout.second_order and bool(layout.sensor_noise.hessian_at),
        "sensor_varies": _sensor_varies(layout),
        "sees_input_before": layout.rate_terms or model.sensor.n_rows + layout.sensor_noise.n_rows > 0,
        "varying_noise": varying_noise,
        "curved_noise": learns and bool(layout.process_noise.hessian_at or layout.sensor_noise.hessian_at),
        "varying_cost": varying_cost,
        "keeps_hessian": reflects or layout.economic or (dual and varying_cost),
        "has_caps": layout.limits.n_rows > 0 or (dual and layout.state_bounds == "hard"),
        "hard_bounds": layout.state_bounds == "hard",
        "a_criterion": layout.objective == codes.A_CRITERION,
        "forecasts_cov": learns or layout.purpose == "offline",
        "hold_gradient": layout.hold_gradient,
        "discrete": model.integrator == "map",
        "implicit": model.integrator == "implicit",
        "untraced": model.dynamics.by_address,
        "has_roots": any("ws.lenient" in source for source in model.dynamics.sources + model.sensor.sources),
        "keeps_points": keeps_points,
        "keeps_inverses": keeps_points and model.integrator == "implicit",
        "large": layout.simd and sizes["nw"] > MOST_UNROLLED,
        "steers_filter": steers_filter,
        "flat_loss": flat_loss,
        "idle_sweeps": learns and flat_loss and real_time and not guards,
        "steady": real_time and not (controls_steps or sizes["n_forecast"] or model.dynamics.by_address),
        "takes_hessian": reflects or layout.economic,
        "nonlinear_sensor": model.sensor.n_rows > 0,
        "tables_outside": layout.purpose != "export",
        "tables_inside": layout.purpose == "export",
        "traced_costs": layout.costs.n_rows > 0,
        "economic": layout.economic,
        "general": bool(layout.costs.n_rows or layout.limits.n_rows) or layout.state_bounds == "hard",
        "varying_hessian": curved_rows or layout.costs.n_rows > OUTPUTS,
        "controls_steps": controls_steps,
        "curved_limits": bool(layout.limits.nonlinear_rows),
        "has_obstacles": bool(_obstacles(layout)),
        "obstacle_states": _obstacle_states(layout),
        "soft_bounds": layout.state_bounds == "soft",
        "angle_states": layout.angle_states,
        "dense": layout.dense,
    }


def _mirrored(layout: "Layout") -> Any:
    places = {entry: e for e, entry in enumerate(layout.model.dynamics.jacobian_at)}
    return np.reshape([(e, places[j, i]) for (i, j), e in places.items() if (j, i) in places], (-1, 2))


def _tables(layout: "Layout", sizes: dict[str, int]) -> dict[str, Any]:
    kinds = [codes.INPUT_ROW] * sizes["nu"] + [codes.RATE_ROW] * sizes["nv"]
    kinds += [codes.STATE_ROW] * sizes["n_bounded"]
    for terminal, mixed in zip(layout.terminal_rows, layout.limits.rows_with(sizes["ne"]), strict=True):
        kinds.append(codes.TERMINAL_ROW if terminal else codes.MIXED_ROW if mixed else codes.STATE_ROW)
    with_state = {row for row, variable in layout.limits.jacobian_at if variable < sizes["nx"]}
    alone = [False] * sizes["n_simple"] + [j not in with_state for j in range(layout.limits.n_rows)]
    entries, reach = [row for row, _ in layout.limits.jacobian_at], _reach(layout)
    tables = {
        "learnt": layout.model.learnt,
        "forecast_at": layout.model.forecast_at,
        "needs_input": layout.costs.rows_with(sizes["ne"]),
        "reach": reach,
        "place_in_reach": [reach.index(a) if a in reach else -1 for a in range(sizes["nz"])],
        "row_kind": kinds,
        "mirrored": _mirrored(layout),
        "yields": [any(alone) and not each for each in alone],
        "stateless": alone,
        "curved_inputs": _curved_inputs(layout),
        "obstacles": [sizes["n_simple"] + j for j in _obstacles(layout)],
        "row_start": np.searchsorted(entries, range(layout.limits.n_rows + 1)),
    }
    return {name: np.array(table, np.int32) for name, table in tables.items()}
