"""Run a controller against a simulated plant."""

import contextlib
import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.codes import PREPARED
from ..layout.record import Record
from ..model import checks
from ..model.checks import Floats
from ..problem.filtering import require_filter
from ..runtime.controller import Controller
from ..runtime.loading import input_delays
from .inference import believed_params, matching_start, sensed
from .prior import Prior
from .processes import Course, ModelProcess, SimulatorProcess
from .run import Run
from .scoring import limits_of, run_of, stage_costs
from .truth import START, Luck, Plant, Truth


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
    plant: Plant = None,
    plant_forecast: Mapping[str, ArrayLike] | None = None,
    from_prior: bool = False,
) -> Run:
    """Simulate the closed loop for `steps` samples, and return a `Run`. This advances the controller.

    The same `seed` gives the same noise for any controller. The plant starts at `true_x0`, or else at the
    controller's estimate. `plant` is the true model, or a problem that also describes the sensors, actuators
    and noise. Without it, learnt parameters drift by their `drift_variance`.

    `plant_forecast` gives the true values of forecast parameters, from this run's first sample on. Without
    it, an uncertain forecast gets a random error. `from_prior` draws the initial state, and without `plant`
    the learnt parameters, from the controller's estimate and covariance.

    The plant may have other states than the model, or be a `Simulator` such as `FmuPlant` or `GymPlant`.
    `Run.x` then has NaN for each state that the plant does not report. See docs/simulators.md.
    """
    options = {"true_x0": true_x0, "plant": plant, "plant_forecast": plant_forecast}
    drawn = checks.truth_value("from_prior", from_prior)
    run = close_loop(controller, steps, Luck.checked(seed, noise), None, from_prior=drawn, **options)
    if run.ended:
        warnings.warn(f"The plant ended the run after {len(run.u)} of {steps} samples.", stacklevel=2)
    return run


def _inputs_sent(ws: Record, steps: int, earlier: int) -> Floats:
    """So many from before the run, and room for those to come. The oldest one known has acted for ever."""
    sent = np.tile(ws.u_held, (earlier + steps, 1))
    for i, delay in enumerate(input_delays(ws)):
        sent[earlier - delay : earlier, i] = ws.u[:delay, i]
    return sent


def _true_start(ready: Controller, truth: Truth, offset: Any, course: Course, held: Floats) -> Floats:
    """Where the controller expects the plant, and `offset` from there."""
    problem, x = ready.problem, ready.x_hat + offset
    if truth.aligned:
        return np.asarray(x)
    known, (ours, theirs) = np.full(truth.model.nx, np.nan), truth.namesakes
    known[theirs] = x[ours]
    believed = believed_params(problem, course.p[0], ready._ws.estimate[len(x) :])
    expected = sensed(problem.model, problem.C, x, held, believed)[0]
    with np.errstate(all="ignore"):
        return matching_start(truth.model, truth.C, known, expected, held, course.plant_p[0])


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
    require_filter(controller.filter, "a simulation")
    problem, truth = controller.problem, Truth(controller, plant, plant_forecast)
    noise = truth.noise(checks.whole_number("steps", steps, 1), luck)
    if true_x0 is not None and truth.simulator is not None:
        raise ValueError(
            "true_x0 cannot start a simulator, which has its own start. Set that by FmuPlant's start_values, "
            "GymPlant's options or your own reset"
        )
    start = None if true_x0 is None else checks.vector("true_x0", true_x0, truth.model.nx)
    # Another plant may yet refuse to start, and must then leave the controller as it was.
    ready = controller if truth.aligned else copy.copy(controller)
    if ready._ws.phase != PREPARED:
        ready.prepare()
    prior = prior if prior is not None and prior.nx == problem.model.nx else Prior.of(ready)
    offset, drawn = prior.draw(luck.unit(START, len(prior.cov))) if from_prior else (0, {})
    foretold = _coming_forecasts(ready._ws, steps)
    course = Course(*noise, *truth.params(foretold, prior, drawn, luck))
    sent = _inputs_sent(ready._ws, steps, 1 + max(*truth.delays, *problem._delays))
    held = sent[-steps - 1 - truth.delays, np.arange(problem.model.nu)]

    process: ModelProcess | SimulatorProcess
    with contextlib.nullcontext() if truth.simulator is None else contextlib.closing(truth.simulator):
        if truth.simulator is not None:
            process = SimulatorProcess(problem, truth, course, luck.seed, held)
        else:
            start = _true_start(ready, truth, offset, course, held) if start is None else start
            process = ModelProcess(problem, truth, course, start)
        columns = _samples(controller, truth, process, steps, sent, held)

    count = len(columns["u"])
    columns |= {"p": course.p[:count], "foretold": foretold[:count]}
    columns |= {name: np.broadcast_to(row, (count, len(row))) for name, row in limits_of(problem).items()}
    with np.errstate(all="ignore"):
        columns |= process.truth_columns(columns)
    priced = {name: columns[name] for name in ("u_before", "x_ref", "u_ref", "output_ref")}
    priced |= {"x": columns.get("x_inferred", columns["x"]), "u": columns["acting"]}
    columns["cost"] = stage_costs(controller._ws, problem, columns["p"], priced)
    return run_of(problem, columns, diverged=count < steps and not process.ended, ended=process.ended)


def _samples(
    controller: Controller,
    truth: Truth,
    process: ModelProcess | SimulatorProcess,
    steps: int,
    sent: Floats,
    held: Floats,
) -> dict[str, Any]:
    """The loop itself. Each array has a row for each sample that was taken."""
    ws, nx, nu = controller._ws, controller.problem.model.nx, len(held)
    x_ref = np.empty((steps, nx))
    u_ref, acting, before = np.empty((3, steps, nu))
    estimate, variance = np.empty((2, steps, len(ws.estimate)))
    output_ref, adapted = (
        np.empty((steps, ws.layout.constants[size])) for size in ("n_outputs", "n_adapted")
    )
    y, status, step_us = np.empty((steps, len(ws.y))), np.zeros(steps, np.int64), np.empty(steps)
    arrivals, inputs = len(sent) - steps - truth.delays, np.arange(nu)
    u, answer, count, adapted_at = sent[-steps:], np.empty(nu), 0, adapted.ctypes.data
    with np.errstate(all="ignore"):
        while count < steps and process.goes_on():
            k, count = count, count + 1
            if ws.phase != PREPARED:
                controller.prepare()
            y[k] = np.where(ws.wait == 0, truth.reported(process.read(k, held), int(ws.samples) - 1), np.nan)
            u[k] = controller.feedback(y[k], out=answer)
            before[k] = held
            acting[k] = held = truth.actuated(sent[arrivals + k, inputs], held)
            x_ref[k], u_ref[k], output_ref[k] = ws.x_ref[0], ws.u_ref[0], ws.output_ref[0]
            estimate[k], variance[k] = ws.estimate, ws.cov.diagonal()
            ws.run("adapted_into", adapted_at + k * adapted.strides[0])
            status[k], step_us[k] = ws.status, ws.prepare_us + ws.feedback_us
            process.advance(k, held, answer)

    columns: dict[str, Any] = {"y": y, "u": u, "acting": acting, "u_before": before, "status": status}
    columns |= {"x_ref": x_ref, "u_ref": u_ref, "output_ref": output_ref, "step_us": step_us}
    columns |= {"estimate": estimate, "variance": variance, "adapted": adapted}
    return {name: rows[:count] for name, rows in columns.items()}
