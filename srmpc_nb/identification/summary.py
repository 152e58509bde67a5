"""What a process engineer checks in a model: gains, time constants, dead times and errors."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from ..model.checks import Floats
from ..sim.tables import format_table
from .data import Data
from .free_runs import StateSpread
from .noise import linearised
from .plant import Plant
from .predictor import Predictor, predict
from .responses import settling_samples, step_errors, step_responses


class Findings(NamedTuple):
    """A network's gains and poles are its average ones over the log."""

    samples: int
    glitches: int
    notes: tuple[str, ...]
    rms: Floats
    poles: Any  # complex, and without the integrators and the disturbances
    gains: Floats  # (reading, column). Per unit of time where `ramps`
    gain_std: Floats
    ramps: Any  # whether the reading goes on changing after a step in the column
    settling: int  # the samples that a step response needs


def dynamics_of(plant: Plant, model: Predictor, data: Data) -> dict[str, Any]:
    x = predict(model, data).states[data.used]
    M, driven, columns = (
        linearised(model, x, data.regressors(model.taps)[data.used]),
        slice(model.order),
        data.v.shape[1],
    )
    A, B = M[driven, driven], M[driven, model.v][:, :-1] @ np.eye(columns)[[j for j, _ in model.taps]]
    # The log shows no end of a slower response, so its gain would be a guess.
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[np.abs(1 - poles) > 1 / data.longest()]
    settling = settling_samples(np.diag(poles), max(plant.delays), min(2 * data.longest(), 20_000))
    errors = step_errors(model, data, StateSpread.of(model, data).mean, settling)
    gains = M[model.e, driven] @ np.linalg.lstsq(np.eye(model.order) - A, B, rcond=None)[0]
    ramps, std = np.zeros(gains.shape, bool), errors[:, -1].T
    if len(poles) < model.order:
        steps, half = step_responses(model, plant.spread.mean[: model.n], columns, 2 * settling), settling
        slopes, ends = (steps[:, -1] - steps[:, half - 1]).T / half, steps[:, half - 1].T
        ramps = np.abs(slopes) * data.longest() > np.maximum(np.abs(ends - slopes * half), 0.1)
        gains, std = np.where(ramps, slopes / plant.dt, ends), np.where(ramps, std / settling / plant.dt, std)
    units = plant.y.spread[:, None] / plant.v.spread
    return {
        "poles": poles,
        "gains": gains * units,
        "gain_std": std * units,
        "ramps": ramps,
        "settling": settling,
    }


def time_constants(poles: Any, dt: float) -> Floats:
    """Longest first. A pole that grows has a negative one."""
    with np.errstate(divide="ignore"):
        return np.asarray(-dt / np.log(np.sort(np.abs(poles))[::-1]))


def _mode(pole: complex, dt: float) -> str:
    size, turn = abs(pole), abs(np.angle(pole))
    time = -dt / math.log(size) if 0 < size != 1 else math.inf if size else 0
    text = f"{time:.3g}" if size <= 1 else f"{-time:.3g} and unstable"
    return text + (
        f" (it swings, with a period of {2 * math.pi * dt / turn:.3g})" if turn and size > 0.1 else ""
    )


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 110, break_long_words=False)


def _responses(plant: Plant, found: Findings) -> str:
    steps = step_responses(plant.predictor, plant.spread.mean, len(plant.delays), found.settling)
    rows = [["response", "gain", "±", "dead time", "63% after"]]
    for i, reading in enumerate(plant.reading_names):
        for j, column in enumerate(plant.column_names):
            step, gain, std = np.abs(steps[j, :, i]), found.gains[i, j], found.gain_std[i, j]
            if plant.v.low[j] == plant.v.high[j]:
                continue
            # Of a column's several taps, this reading starts with the one before it has clearly moved.
            lags = [lag for each, lag in plant.predictor.taps if each == j]
            dead = max(
                [lag for lag in lags if step[min(lag, len(step) - 1)] < 0.03 * step.max()], default=lags[0]
            )
            rise = np.interp(0.632 * step[-1], np.maximum.accumulate(step), np.arange(len(step))) - dead
            shown = abs(gain) > 2 * std and not found.ramps[i, j] and np.abs(found.poles).max(initial=0) < 1
            times = f"{dead * plant.dt:.4g}", f"{rise * plant.dt:.3g}" if shown else ""
            rows.append(
                [
                    f"{column} to {reading}",
                    f"{gain:.4g}" + " per time" * bool(found.ramps[i, j]),
                    f"{std:.2g}",
                    *times,
                ]
            )
    return format_table(rows)


def summary(plant: Plant, found: Findings, V: Floats, doubts: tuple[str, ...]) -> str:
    model, v, y = plant.predictor, plant.v, plant.y
    kind = "A model with a network," if model.nh else "A linear model"
    head = f"{kind} of order {model.order}, from {found.samples:,} samples at dt = {plant.dt:.6g}."
    modes = ["integrating, or slower than the log can show"] * (model.order - len(found.poles))
    modes += [_mode(pole, plant.dt) for pole in sorted(found.poles, key=abs, reverse=True) if pole.imag >= 0]
    signals = [["signal", "lowest", "mean", "highest", "spread", "error on unseen rows", "sensor noise"]]
    for scale, names in ((y, plant.reading_names), (v, plant.column_names)):
        for i, name in enumerate(names):
            spread = scale.spread[i] * (scale.high[i] > scale.low[i])
            errors = [f"{found.rms[i]:.3g}", f"{math.sqrt(V[i, i]):.3g}"] if scale is y else ["", ""]
            signals.append(
                [
                    name,
                    *(f"{each[i]:.5g}" for each in (scale.low, scale.mean, scale.high)),
                    f"{spread:.3g}",
                    *errors,
                ]
            )
    notes = [f"Readings left out as glitches: {found.glitches}"] * bool(found.glitches) + list(found.notes)
    return "\n\n".join(
        [
            _paragraph(f"{head} Times are in the unit of dt. Time constants: {', '.join(modes)}."),
            _responses(plant, found),
            format_table(signals),
            *(_paragraph(f"{each}.") for each in notes),
            *(_paragraph(f"Not fit for control: {each}.") for each in doubts),
        ]
    )
