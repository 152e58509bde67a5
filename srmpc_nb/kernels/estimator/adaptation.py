"""The stated noise stands until the watch speaks against it, and again once it does as well."""

import math

from ..language import dormant, inline, rolled
from ..linalg.matrix import add, copy, entry_sum, fill, is_finite
from .disturbance import correct_disturbance, find_floor, find_shapes, predict_disturbance
from .fields import Adaptation, Filter
from .gate import is_idle
from .likelihood import FIRST_AGE, MOST_FACTOR, ON_DRIFT, follow_stated_filter, predict_slopes, tune_factors
from .noise import at_drift, at_sensor, derive_noise, is_awake
from .watch import BIASED, MISTUNED, alternates

SETTLED_AGE = 50.0  # samples, from which on an alarm starts the tuning again
FIRST_VARIANCE = 0.1  # of d, as a share of the adapted W
FIRST_INFORMATION = 0.1
SHOWING = 0.1  # V, as a share of the innovation's variance

# In units of the log-likelihood: the evidence that an alarm stands for, and what one memory takes of it.
CONVINCED, ALLOWANCE = 8.0, 2.4


@inline
def forget_readings(adaptation: Adaptation) -> None:
    for field in (adaptation.seen_C, adaptation.seen_V, adaptation.seen_innovation):
        fill(field, 0.0)


@dormant
def note_readings(f: Filter) -> None:
    """Of an update that stands. The work waits for `prepare`."""
    adaptation, estimator = f.adaptation, f.estimator
    for i in rolled(f.ny):
        if estimator.used[i] > 0.0:
            copy(adaptation.seen_C[i], estimator.C_now[i])
            adaptation.seen_innovation[i] = estimator.innovation[i]
            for j in rolled(f.ny):
                adaptation.seen_V[i, j] = estimator.used[j] * estimator.V_now[i, j]


@dormant
def decouple(f: Filter) -> None:
    """After an estimate that did not come of the filter's own update."""
    adaptation = f.adaptation
    forget_readings(adaptation)
    fill(adaptation.cross_cov, 0.0)
    fill(adaptation.estimate_slope, 0.0)
    fill(adaptation.cov_slope, 0.0)
    fill(adaptation.stated_error, 0.0)
    copy(adaptation.stated_cov, f.estimator.cov)


@dormant
def resume_tuning(f: Filter) -> None:
    """From the factors and d alone, as the C saves them."""
    decouple(f)
    copy(f.integrator.planned_disturbance, f.adaptation.disturbance)
    copy(f.gate.trusted_disturbance, f.adaptation.disturbance)
    copy(f.gate.trusted_factors, f.adaptation.log_factors)


@dormant
def return_to_stated(f: Filter) -> None:
    adaptation = f.adaptation
    for field in (adaptation.evidence, adaptation.log_factors, adaptation.W_floor, adaptation.disturbance):
        fill(field, 0.0)
    for matrix in (adaptation.disturbance_cov, adaptation.W_planned, adaptation.fisher):
        fill(matrix, 0.0)
    fill(f.gate.trusted_disturbance, 0.0)
    fill(f.gate.trusted_factors, 0.0)


@dormant
def start_tuning(f: Filter, wakes: bool) -> None:
    adaptation = f.adaptation
    if wakes:
        decouple(f)
        for n in rolled(adaptation.n_directions):
            adaptation.fisher[n, n] = 0.0 if n == ON_DRIFT else FIRST_INFORMATION
        find_floor(f)
    adaptation.tuning_age[0] = FIRST_AGE
    adaptation.evidence[0] = CONVINCED


@dormant
def revive_factors(f: Filter, biased: bool) -> None:
    """The likelihood is flat in a variance that is too small to show. Raise those that the alarm names."""
    adaptation, factors = f.adaptation, f.adaptation.log_factors
    if biased:
        factors[at_drift(f)] = max(factors[at_drift(f)], 0.0)
        add(adaptation.disturbance_cov, FIRST_VARIANCE, adaptation.drift_shape)
    for i in rolled(f.ny):
        share = adaptation.seen_V[i, i] * adaptation.S_inverse[i, i]
        if alternates(f.watch, i) and share > 0.0 and share < SHOWING:
            factors[at_sensor(f, i)] = min(factors[at_sensor(f, i)] + math.log(SHOWING / share), MOST_FACTOR)


@inline
def weigh_evidence(f: Filter) -> None:
    """Page's cumulative sum. Factors that have stood for long may gather more than a passing upset's."""
    adaptation, heard = f.adaptation, False
    for i in rolled(f.ny):
        heard = heard or (adaptation.seen_V[i, i] > 0.0 and not is_idle(f.gate, i))
    gain = follow_stated_filter(f)
    if not is_finite(gain):
        decouple(f)
    elif heard:
        standing = max(adaptation.tuning_age[0] / adaptation.adapt_memory, 1.0)
        evidence = adaptation.evidence[0] + gain - ALLOWANCE / adaptation.adapt_memory
        adaptation.evidence[0] = min(evidence, standing * CONVINCED)


@dormant
def adapt(f: Filter) -> None:
    """Before a prediction, if it is awake or there is an alarm. The spare stage is integrated."""
    adaptation, alarm, wakes = f.adaptation, f.watch.alarm[0], not is_awake(f.adaptation)
    starts = alarm & ~MISTUNED != 0 and (
        wakes or adaptation.tuning_age[0] >= min(SETTLED_AGE, adaptation.adapt_memory)
    )
    if starts:
        start_tuning(f, wakes)
    correct_disturbance(f)
    weigh_evidence(f)
    tune_factors(f)
    find_shapes(f)
    if starts:
        revive_factors(f, wakes or alarm & BIASED != 0)
    predict_slopes(f)
    predict_disturbance(f)
    forget_readings(adaptation)
    total = (
        entry_sum(adaptation.W_effective) + entry_sum(adaptation.disturbance) + entry_sum(adaptation.fisher)
    )
    if not (is_awake(adaptation) and is_finite(total + entry_sum(adaptation.log_factors))):
        return_to_stated(f)
    derive_noise(f)
