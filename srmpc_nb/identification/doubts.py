"""What a log cannot tell, each with the experiment that would."""

from collections.abc import Sequence

import numpy as np

from ..model.checks import Floats
from .data import Data
from .free_runs import StateSpread, mean_squares
from .predictor import Predictor
from .responses import settling_samples, step_errors, step_responses
from .sampling import Mask

_TOGETHER = 0.002  # of an input's variance. With less of its own, it moved with others
_ONE_SINE = 0.995  # of the power
_SURE = 4.0  # standard errors
_MATTERS = 0.15  # of a reading's spread, for a step of one spread

NO_EFFECT = (
    "The model is no better than the readings' mean on rows that it was not fitted to. Check that the "
    "inputs act on these readings, move them in larger steps, and give what else moves them as a forecast"
)
IN_A_LOOP = (
    "The inputs follow the readings, as under a controller. Step the set point, or add steps to the inputs"
)


def never_moved(names: Sequence[str], moving: Sequence[int]) -> dict[int, str]:
    return {
        j: f"{name!r} never moved, so the log cannot tell what it does. Step it up and down a few times, and "
        "hold each step until the readings settle"
        for j, name in enumerate(names)
        if j not in moving
    }


def dictated(names: Sequence[str], inputs: Sequence[int]) -> dict[int, str]:
    return {
        j: f"{names[j]!r} only ever followed the readings, so the log shows a controller and not the plant. "
        "Step the set point a few times, or add steps to the input"
        for j in inputs
    }


def _is_a_thermostats(u: Floats, y: Floats) -> bool:
    """Whether it switches on at uneven times, always at one value of a reading that is still on its way."""
    high = u > (u.min() + u.max()) / 2
    on = np.flatnonzero(high[1:] & ~high[:-1]) + 1
    if (
        len(on) < 6
        or np.ptp(np.diff(on)) == 0
        or np.median(np.minimum(u - u.min(), u.max() - u)) > 0.02 * np.ptp(u)
    ):
        return False
    earlier = on[1:] - max(1, round(np.sum(~high) / len(on) / 4))
    spread, moved = np.nanstd(y, axis=0), np.abs(np.nanmean(y[on[1:]] - y[earlier], axis=0))
    return bool(np.any((np.nanstd(y[on], axis=0) < spread / 2) & (moved > spread / 3)))


def cycled(names: Sequence[str], data: Data) -> dict[int, str]:
    """Only a predictor that is the plant can tell that from its cycle."""
    return {
        j: f"{names[j]!r} only cycled around one set point, which does not show the plant clearly. Step "
        "the set point a few times, or log more often"
        for j in range(data.nu)
        if _is_a_thermostats(data.v[data.used, j], data.y[data.used])
    }


def one_frequency(names: Sequence[str], data: Data, moving: Sequence[int]) -> dict[int, str]:
    v = data.v[max(data.segments, key=lambda rows: rows.stop - rows.start)]
    power = np.abs(np.fft.rfft((v - v.mean(axis=0)) * np.hanning(len(v))[:, None], axis=0)) ** 2
    peaks = power.argmax(axis=0)
    return {
        j: f"{names[j]!r} moved as one sine wave, which shows the plant at that period only. Step it too"
        for j in moving
        if peaks[j] > 3 and power[peaks[j] - 3 : peaks[j] + 4, j].sum() > _ONE_SINE * power[:, j].sum()
    }


def moved_together(names: Sequence[str], v: Floats, moving: Sequence[int]) -> dict[int, str]:
    """Each group is listed under its first column, which is an input if any is."""
    found: dict[int, str] = {}
    for place, j in enumerate(moving):
        others = list(moving[place + 1 :])
        X = np.c_[v[:, others], np.ones(len(v))]
        weights = np.linalg.lstsq(X.T @ X, X.T @ v[:, j], rcond=1e-10)[0]
        if others and np.var(v[:, j] - X @ weights) < _TOGETHER * np.var(v[:, j]):
            partners = " and ".join(
                repr(names[k]) for k, w in zip(others, weights, strict=False) if abs(w) > 0.05
            )
            found[j] = (
                f"{names[j]!r} always moved together with {partners}, so the log cannot tell their "
                f"effects apart. Step {names[j]!r} alone a few times"
            )
    return found


def unresolved(
    names: Sequence[str], predictor: Predictor, data: Data, columns: Sequence[int], feedback: bool
) -> tuple[dict[int, str], Mask]:
    """The columns whose effect may be large or none, and for each column whether it surely has one."""
    x = StateSpread.of(predictor, data).mean
    samples = settling_samples(predictor.A, data.lead, min(data.longest(), 2000))
    sizes = np.abs(step_responses(predictor, x, data.v.shape[1], samples))
    errors = step_errors(predictor, data, x, samples)
    sure = np.asarray((sizes > _SURE * errors + 1e-9).any(axis=(1, 2)))
    advice = IN_A_LOOP if feedback else "Move it in larger steps or more often, and log for longer"
    # Soon after a step, even slow poles add little doubt. It is large only if something else could stand in.
    soon = {j: min(lag + 5, samples - 1) for j, lag in predictor.taps}
    vague = [j for j in columns if not sure[j] and not errors[j, soon[j]].max() < _MATTERS]
    found = {j: f"The log cannot tell what {names[j]!r} does from the noise. {advice}" for j in vague}
    return found, sure


def no_better_than_the_mean(errors: Floats, data: Data) -> Mask:
    """For each reading, by its free run's errors on the held-out rows."""
    mean = np.nansum(data.y * data.weights, axis=0) / data.counts.clip(1)
    return np.asarray(mean_squares(errors) > 0.9 * mean_squares(data.y - mean + 0 * errors))
