"""Run a controller against a simulated plant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import ANSWERED, PREPARED
from ..layout.record import Record
from ..model import Model, checks
from ..model.checks import Floats
from ..problem.angles import normalised
from ..problem.problem import Problem
from ..runtime.controller import Controller
from ..runtime.loading import input_delays
from .prior import Prior
from .run import Run
from .scoring import limits_of, run_of, stage_costs
from .truth import START, Luck, Truth

_DIVERGED = 1e12  # times the size of the starting state and the reference


def _coming_forecasts(ws: Record, steps: int) -> Floats:
    """What a prepared controller expects at this sample and the next."""
    count = len(ws.layout.forecast_sizes)
    columns = [np.zeros((steps, 0))]
    for number in range(len(ws.cursor) - count, len(ws.cursor)):
        table = ws.tables[number]
        columns.append(table[np.clip(ws.cursor[number] - 1 + np.arange(steps), 0, len(table) - 1)])
    rows = np.hstack(columns)
    rows[0] = ws.forecast[0]  # a setter may have come since `prepare`
    return rows


def simulate(
    controller: Controller,
    steps: int,
    *,
    seed: int = 0,
    noise: str = "gaussian",
    true_x0: ArrayLike | None = None,
    plant: Model | Problem | None = None,
    plant_forecast: Mapping[str, ArrayLike] | None = None,
    from_prior: bool = False,
) -> Run:
    """Close the loop for so many samples, going on from the controller's present state.

    One seed is one noise sequence, whatever the controller. The plant starts at `true_x0`, or else where the
    controller expects it. `plant` is the true model, or a problem that also says what the sensors, actuators
    and noise do. Without it, learnt parameters drift as stated. `plant_forecast` says what forecast
    parameters really do, from this run's first sample on. `from_prior` draws the start, and without `plant`
    the learnt parameters, from what the controller believes. The error of an uncertain forecast is always
    drawn, unless `plant_forecast` says what happens.
    """
    options = {"true_x0": true_x0, "plant": plant, "plant_forecast": plant_forecast}
    drawn = checks.truth_value("from_prior", from_prior)
    return close_loop(controller, steps, Luck.checked(seed, noise), None, from_prior=drawn, **options)


def _inputs_sent(ws: Record, steps: int, earlier: int) -> Floats:
    """So many from before the run, and room for those to come. The oldest one known has acted for ever."""
    sent = np.tile(ws.u_held, (earlier + steps, 1))
    for i, delay in enumerate(input_delays(ws)):
        sent[earlier - delay : earlier, i] = ws.u[:delay, i]
    return sent


def close_loop(
    controller: Controller,
    steps: int,
    luck: Luck,
    prior: Prior | None,
    *,
    true_x0: Any,
    plant: Any,
    plant_forecast: Any,
    from_prior: bool,
) -> Run:
    """`prior` stands for the controller's own, so that several controllers meet one plant."""
    problem, ws = controller.problem, controller._ws
    truth = Truth(controller, plant, plant_forecast)
    model, nx, nu = truth.model, truth.model.nx, truth.model.nu
    process, sensor = truth.noise(checks.whole_number("steps", steps, 1), luck)
    state = None if true_x0 is None else checks.vector("true_x0", true_x0, nx)
    if ws.phase != PREPARED:
        controller.prepare()
    prior = prior if prior is not None and prior.nx == nx else Prior.of(controller)
    offset, drawn = prior.draw(luck.unit(START, len(prior.cov))) if from_prior else (0, {})
    state = controller.x_hat + offset if state is None else state
    state = normalised(problem, state)
    limit = _DIVERGED * (1 + max(np.abs(state).max(), np.abs(problem.x_ref).max()))
    foretold = _coming_forecasts(ws, steps)
    p, plant_p = truth.params(foretold, prior, drawn, luck)

    x, x_ref = np.empty((2, steps, nx))
    u_ref, acting, before = np.empty((3, steps, nu))
    estimate, variance = np.empty((2, steps, len(ws.estimate)))
    output_ref, adapted = (
        np.empty((steps, ws.layout.constants[size])) for size in ("n_outputs", "n_adapted")
    )
    y, status, step_us = np.empty_like(sensor), np.zeros(steps, np.int64), np.empty(steps)
    earlier, inputs = 1 + max(*truth.delays, *problem._delays), np.arange(nu)
    sent, arrivals = _inputs_sent(ws, steps, earlier), earlier - truth.delays
    u, held, answer, count = sent[earlier:], sent[arrivals - 1, inputs], np.empty(nu), 0
    adapted_at = adapted.ctypes.data
    with np.errstate(all="ignore"):
        while count < steps and np.abs(state).max() < limit:
            k, count = count, count + 1
            if ws.phase == ANSWERED:
                controller.prepare()
            if truth.C is None:
                reading = model._equations.evaluate("measure", state, held, plant_p[k])
            else:
                reading = truth.C @ state
            error = truth.shaped(truth.V, sensor[k], state, held, p[k], plant_p[k])
            y[k] = np.where(ws.wait == 0, truth.reported(reading + error, int(ws.samples) - 1), np.nan)
            u[k] = controller.feedback(y[k], out=answer)
            x[k], before[k] = state, held
            acting[k] = held = truth.actuated(sent[arrivals + k, inputs], held)
            x_ref[k], u_ref[k], output_ref[k] = ws.x_ref[0], ws.u_ref[0], ws.output_ref[0]
            estimate[k], variance[k] = ws.estimate, ws.cov.diagonal()
            ws.run("adapted_into", adapted_at + k * adapted.strides[0])
            status[k], step_us[k] = ws.status, ws.prepare_us + ws.feedback_us
            disturbance = truth.shaped(truth.W, process[k], state, held, p[k], plant_p[k])
            state = model._stepper.integrated(state, held, plant_p[k]).f[0] + disturbance
            state = normalised(problem, state)

    columns: dict[str, Any] = {"x": x, "y": y, "u": u, "acting": acting, "u_before": before, "p": p}
    columns |= {"x_ref": x_ref, "u_ref": u_ref, "output_ref": output_ref, "step_us": step_us}
    columns |= {
        "status": status,
        "estimate": estimate,
        "variance": variance,
        "adapted": adapted,
        "foretold": foretold,
    }
    columns |= {name: np.broadcast_to(row, (steps, len(row))) for name, row in limits_of(problem).items()}
    columns = {name: rows[:count] for name, rows in columns.items()}
    priced = {name: columns[name] for name in ("x", "u_before", "x_ref", "u_ref", "output_ref")}
    columns["cost"] = stage_costs(ws, problem, columns["p"], priced | {"u": columns["acting"]})
    return run_of(problem, columns, diverged=count < steps)
