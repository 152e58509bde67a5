"""Run a controller against a simulated plant."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.workspace import ANSWERED, PREPARED
from ..model import Model, checks
from ..model.checks import Floats
from ..problem.problem import Problem
from ..runtime.controller import Controller
from .run import Run

_DIVERGED = 1e12  # times the size of the starting state and the reference


def noise_sequences(plant: Problem, steps: int, seed: int, noise: str) -> tuple[Floats, Floats]:
    """Process and sensor noise with the covariances W and V. A longer run starts with the same numbers."""
    if noise not in ("gaussian", "uniform"):
        raise ValueError(f'noise must be "gaussian" or "uniform", got {noise!r}')
    sequences = []
    generators = np.random.default_rng(checks.whole_number("seed", seed, 0)).spawn(2)
    for generator, cov in zip(generators, (plant.W, plant.V), strict=True):
        shape, half_width = (steps, len(cov)), math.sqrt(3)
        unit = (
            generator.normal(size=shape)
            if noise == "gaussian"
            else generator.uniform(-half_width, half_width, shape)
        )
        values, vectors = np.linalg.eigh(cov)
        sequences.append(unit @ (vectors * np.sqrt(values.clip(0))) @ vectors.T)
    return sequences[0], sequences[1]


def true_plant(problem: Problem, plant: Model | Problem | None) -> Problem:
    """The problem whose model, sensor and noise are simulated."""
    if plant is None:
        return problem
    if not isinstance(plant, Model | Problem):
        raise TypeError(f"plant must be a Model or a Problem, got {plant!r}")
    ours, theirs = problem.model, plant if isinstance(plant, Model) else plant.model
    if (theirs.nx, theirs.nu) != (ours.nx, ours.nu) or (ours.dt and theirs.dt and ours.dt != theirs.dt):
        raise ValueError(f"plant must have the nx, nu and dt of the controller's {ours}, got {theirs}")
    if isinstance(plant, Model):
        if ours.ny and not theirs.ny:
            raise ValueError("plant needs a measure function, as the controller's model has one")
        plant = problem.replace(model=plant, C=None if plant.ny else problem.C, estimate=None, P_N=None)
    if len(plant.V) != len(problem.V):
        raise ValueError(f"plant must give {len(problem.V)} readings, got {len(plant.V)}")
    return plant


def simulate(
    controller: Controller,
    steps: int,
    *,
    seed: int = 0,
    noise: str = "gaussian",
    true_x0: ArrayLike | None = None,
    plant: Model | Problem | None = None,
) -> Run:
    """Close the loop for so many samples, going on from the controller's present state.

    One seed is one noise sequence, whatever the controller. The plant starts at `true_x0`, or else where the
    controller expects it. `plant` is the true model, or a problem that also gives the true C, W and V.
    """
    problem, ws = controller.problem, controller._ws
    truth = true_plant(problem, plant)
    model, nx, nu = truth.model, truth.model.nx, truth.model.nu
    process, sensor = noise_sequences(truth, checks.whole_number("steps", steps, 1), seed, noise)
    state = None if true_x0 is None else checks.vector("true_x0", true_x0, nx)
    if ws.phase != PREPARED:
        controller.prepare()
    state = controller.x_hat if state is None else state
    limit = _DIVERGED * (1 + max(np.abs(state).max(), np.abs(problem.x_ref).max()))

    x, x_ref = np.empty((2, steps, nx))
    u, u_ref, acting, before = np.empty((4, steps, nu))
    estimate, variance = np.empty((2, steps, len(ws.estimate)))
    y, status, step_us = np.empty_like(sensor), np.zeros(steps, np.int64), np.empty(steps)
    answer, count = np.empty(nu), 0
    with np.errstate(all="ignore"):
        while count < steps and np.abs(state).max() < limit:
            k, count = count, count + 1
            if ws.phase == ANSWERED:
                controller.prepare()
            reading = model.measure(state, ws.u_held) if truth.C is None else truth.C @ state
            y[k] = np.where(ws.wait == 0, reading + sensor[k], np.nan)
            u[k] = controller.feedback(y[k], out=answer)
            x[k], x_ref[k], u_ref[k], acting[k], before[k] = (
                state,
                ws.x_ref[0],
                ws.u_ref[0],
                ws.u[0],
                ws.u_held,
            )
            estimate[k], variance[k] = ws.estimate, ws.cov.diagonal()
            status[k], step_us[k] = ws.status, ws.prepare_us + ws.feedback_us
            state = model.step(state, acting[k]) + process[k]

    x, u, x_ref, u_ref, acting, before = (array[:count] for array in (x, u, x_ref, u_ref, acting, before))
    x_min = np.full(nx, -np.inf) if problem.x_min is None else problem.x_min
    x_max = np.full(nx, np.inf) if problem.x_max is None else problem.x_max
    terms = [(x - x_ref, problem.Q), (acting - u_ref, problem.R)]
    if problem.R_du is not None:
        terms.append((acting - before, problem.R_du))
    if problem.x_penalty is not None:
        terms.append((x - x.clip(x_min, x_max), np.diag(problem.x_penalty)))
    std = np.sqrt(variance[:count].clip(0))
    return Run(
        x=x,
        x_hat=estimate[:count, :nx],
        x_std=std[:, :nx],
        y=y[:count],
        u=u,
        status=status[:count],
        cost=np.sum([np.sum(error @ weight * error, axis=1) for error, weight in terms], axis=0) / 2,
        step_us=step_us[:count],
        x_ref=x_ref,
        u_ref=u_ref,
        params={name: estimate[:count, nx + i] for i, name in enumerate(problem.estimate)},
        params_std={name: std[:, nx + i] for i, name in enumerate(problem.estimate)},
        u_min=problem.u_min,
        u_max=problem.u_max,
        x_min=x_min,
        x_max=x_max,
        state_names=problem.model.state_names,
        input_names=problem.model.input_names,
        dt=problem.model.dt,
        diverged=count < steps,
    )
