"""A late reading goes into its own sample, and the whole filter runs forward again from there."""

import math

from ..codes import MEASUREMENT_REJECTED
from ..dynamics.substeps import integrate_unchecked
from ..language import discard, inline, rare, rolled
from ..linalg.matrix import copy, loaded
from ..plan import point
from .fields import Filter
from .gate import CORRECTED
from .kalman import expect_readings, keep_in_range, predict
from .noise import derive_noise
from .readings import correct
from .window import recall, remember, slot_of


@inline
def file_late_readings(f: Filter) -> int:
    """Take them out of `y`. Returns the age of the oldest that the window holds, or 0."""
    estimator, past, oldest = f.estimator, f.past, 0
    for i in rolled(f.ny):
        age = estimator.age[i]
        if math.isnan(estimator.y[i]):
            estimator.age[i] = 0.0
        elif age != 0.0:
            if past.has_window and age > 0.0 and age < past.filled:
                past.past_y[slot_of(past, int(age)), i], oldest = estimator.y[i], max(oldest, int(age))
            else:
                estimator.status |= MEASUREMENT_REJECTED
            estimator.y[i] = math.nan
    return oldest


@rare
def filter_again(f: Filter, oldest: int) -> int:
    """Up to where this sample's readings are expected. Returns the most that any did to the estimate."""
    discard(f.integrator.points)
    plan, integrator, estimator, past = f.plan, f.integrator, f.estimator, f.past
    present, status, outcome = loaded(estimator.y), estimator.status, CORRECTED
    recall(past, slot_of(past, oldest))
    derive_noise(f)
    for age in reversed(range(oldest + 1)):
        slot = slot_of(past, age)
        copy(plan.u_held, past.past_u[slot])
        if age < oldest:
            copy(integrator.z[f.T], point(f, estimator.estimate, plan.u_held, plan.forecast[0]))
            integrate_unchecked(f.parameters, integrator, f.T)
            predict(f, slot)
            remember(past, slot)
        copy(plan.forecast[0], past.past_forecast[slot])
        keep_in_range(f)
        expect_readings(f)
        if age > 0:
            copy(estimator.y, past.past_y[slot])
            outcome = max(outcome, correct(f, slot))
            for i in rolled(f.ny):
                status |= MEASUREMENT_REJECTED if estimator.age[i] == age and estimator.used[i] == 0.0 else 0
    copy(estimator.y, present)
    estimator.status = status
    return outcome


@rare
def take_late_readings(f: Filter) -> int:
    """Returns the most that they did to the estimate."""
    oldest = file_late_readings(f)
    return filter_again(f, oldest) if f.past.has_window and oldest > 0 else CORRECTED
