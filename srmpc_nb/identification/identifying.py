"""`identify`: check the logs, find their model, and say what they cannot tell."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..logs.log import Log
from ..model import checks
from ..model.checks import Floats
from ..model.evidence import Evidence
from . import doubts, network
from .data import joined
from .fitting import Found, best_model, settled
from .free_runs import StateSpread, mean_squares
from .identified import Identified
from .noise import Noise, fitted_noise, last_estimate, with_load
from .plant import Plant, basis_of
from .predictor import Predictor, predict
from .sampling import drivers, usual_interval
from .search import HIGHEST_ORDER
from .signals import Part, Scale, parts_of, without
from .spikes import gross_glitches, input_codes
from .summary import Findings, dynamics_of

MOST_COLUMNS, MOST_READINGS = 16, 12
_POINTS = 200


def _checked(logs: Any) -> list[Log]:
    logs = list(logs) if isinstance(logs, list | tuple) else [logs]
    for log in logs or [logs]:
        if not isinstance(log, Log):
            raise TypeError(f"logs must be a Log, as from read_log, or a list of them, got {log!r}")
    shapes = [
        (log.u.shape[1], log.y.shape[1], {name: rows.shape[1:] for name, rows in log.forecast.items()})
        for log in logs
    ]
    for log, shape in zip(logs, shapes, strict=True):
        if shape != shapes[0]:
            raise ValueError(
                f"the logs differ in their inputs, readings or forecasts: {logs[0]!r} and {log!r}"
            )
        for own, first in (
            (log.input_names, logs[0].input_names),
            (log.reading_names, logs[0].reading_names),
        ):
            if own != first and set(own) == set(first):
                raise ValueError(f"the logs have their columns in different orders: {first} and {own}")
    if not shapes[0][0]:
        raise ValueError("the log has no input, so there is nothing to control with: give read_log inputs=")
    checks.whole_number("the number of inputs and forecasts", drivers(logs[0]).shape[1], 1, MOST_COLUMNS)
    checks.whole_number("the number of readings", shapes[0][1], 1, MOST_READINGS)
    return logs


def _check_enough(parts: list[Part], log: Log, dt: float, order: int | None) -> None:
    needed = 10 * (3 + (order or 1) + drivers(log).shape[1])
    counts = sum((np.sum(~np.isnan(y), axis=0) for _, y in parts), np.zeros(len(log.reading_names), int))
    for name, count in zip(log.reading_names, counts, strict=True):
        if count < needed:
            raise ValueError(
                f"too few rows: {name!r} has {count} readings at dt={dt:g}, where the inputs are known, "
                f"and a model needs at least {needed}. Log for longer, and step each input up and down"
            )


def identify(
    logs: Log | Sequence[Log], *, order: int | None = None, dt: float | None = None, nonlinear: bool = False
) -> Identified:
    """Identify a model, its dead times and its noise from one log or several. See docs/identify.md.

    The `order` and the sample time `dt` are found from the logs if they are left out. `nonlinear` adds a
    small neural network, if that is clearly better on rows that it was not fitted to.
    """
    logs, nonlinear = _checked(logs), checks.truth_value("nonlinear", nonlinear)
    order = None if order is None else checks.whole_number("order", order, 1, 2 * HIGHEST_ORDER)
    dt = usual_interval(logs) if dt is None else checks.real_number("dt", dt, positive=True)
    with np.errstate(all="ignore"):  # a candidate may overflow, and then loses
        codes = input_codes(logs)
        parts = parts_of(logs, dt, codes)
        _check_enough(parts, logs[0], dt, order)
        glitches = gross_glitches(*(np.concatenate(each) for each in zip(*parts, strict=True)))
        v, y = (Scale.of(np.concatenate(each)) for each in zip(*without(parts, glitches), strict=True))
        for name in np.array(logs[0].reading_names)[y.low == y.high].tolist():
            raise ValueError(
                f"the reading {name!r} never moved, so there is nothing to learn from it. Leave it out, "
                "or move the inputs in larger steps"
            )
        parts = [(v.scaled(rows), y.scaled(readings)) for rows, readings in parts]
        moving = np.flatnonzero(v.low < v.high).tolist()
        found = best_model(parts, glitches, moving, len(logs[0].input_names), order, nonlinear)
        return _assembled(found, without(parts, found.glitches), v, y, dt, logs, nonlinear, int(codes.sum()))


def _assembled(
    found: Found,
    parts: list[Part],
    v: Scale,
    y: Scale,
    dt: float,
    logs: list[Log],
    nonlinear: bool,
    codes: int,
) -> Identified:
    data, log = found.whole, logs[0]
    model = found.model
    if not found.exact and model.radius() < 1 and not model.integrators:
        # Its disturbances are its own misfit, which is another at each operating point. That is for `adapt`.
        model = model.without_noise()
    searched = settled(model, data, found.searched)
    noise = own_noise = fitted_noise(searched, found.searched)
    if not (model.has_noise or model.nh or found.feedback.present):
        own_noise = fitted_noise(searched, network.without_misfit(searched, found.searched))
    if not found.exact:
        own_noise = with_load(model, own_noise, data.nu)
    spread, sizes = (
        StateSpread.of(model, data),
        {name: log.forecast[name][0].size for name in sorted(log.forecast)},
    )
    scatter = spread.covariance + 10 * noise.W + 1e-9 * np.eye(model.n)
    frame = basis_of(model, spread, scatter, y)
    plant = Plant(model, spread, *frame, v, y, dt, log.input_names, log.reading_names, sizes)
    refusals, notes = _doubts(found, plant)
    notes += ["A network was no clear gain, so the model is linear"] * (nonlinear and not model.nh)
    notes += [f"Inputs and forecasts left out as spikes that no reading answered: {codes}"] * bool(codes)
    rows = np.flatnonzero(data.used)
    signals = np.c_[data.v, np.nan_to_num(data.y)][rows]
    rows = rows[
        np.r_[signals.argmin(axis=0), signals.argmax(axis=0), 0 : len(rows) : len(rows) // _POINTS + 1]
    ]
    points = v.mean + v.spread * data.v[rows]
    states = plant.states(_following(model, data.y[rows], predict(model, data).states[rows]), data.v, rows)
    evidence = Evidence(
        tuple(plant.delays[: plant.nu]), refusals, states, *np.split(points, [plant.nu], axis=1)
    )
    findings = Findings(
        samples=int(data.used.sum()),
        glitches=int(found.glitches.sum()),
        notes=tuple(notes),
        rms=y.spread * np.sqrt(mean_squares(found.unseen_errors)),
        **dynamics_of(plant, searched, found.searched),
    )
    x_last, cov_last = _at_the_end(plant, noise, parts[-1], data.lead)
    W, V = plant.covariance(own_noise.W), np.diag(own_noise.V * y.spread**2)
    return Identified(
        plant, W, V, x_last, cov_last, v.mean + v.spread * parts[-1][0][-1], evidence, findings, logs
    )


def _following(model: Predictor, y: Floats, x: Floats) -> Floats:
    """The states, moved so that they show these readings."""
    errors = np.nan_to_num(y - x @ model.C.T - model.M[model.e, -1]) * (not model.nh)
    return np.asarray(x + errors @ np.linalg.pinv(model.C, 0.02).T)


def _at_the_end(plant: Plant, noise: Noise, last: Part, lead: int) -> tuple[Floats, Floats]:
    """The covariance has room for one sample's change: the next reading may be of this row or the next."""
    tail = joined([(last[0][-20_000:], last[1][-20_000:])], lead)
    x, cov, change = last_estimate(plant.predictor, noise, plant.spread, tail)
    state = plant.states(x[None], tail.v, np.array([len(tail.v) - 1]))[0]
    return state, plant.covariance(cov + noise.W + np.outer(change, change))


def _doubts(found: Found, plant: Plant) -> tuple[tuple[str, ...], list[str]]:
    """Those that rule out control, which concern the inputs, and the others."""
    names, moving = plant.column_names, np.flatnonzero(plant.v.low < plant.v.high).tolist()
    together = doubts.moved_together(names, found.whole.v[found.whole.used], moving)
    said = doubts.never_moved(names, moving) | doubts.dictated(names, found.feedback.dictated) | together
    said = doubts.one_frequency(names, found.searched, moving) | said
    if not found.exact:
        said = doubts.cycled(names, found.searched) | said
    vague, sure = doubts.unresolved(names, found.predictor, found.searched, moving, found.feedback.present)
    if vague and not found.model.has_noise:  # then that one's word counts too
        still, surer = doubts.unresolved(names, found.model, found.whole, moving, found.feedback.present)
        vague, sure = {j: each for j, each in vague.items() if j in still}, sure | surer
    poor = doubts.no_better_than_the_mean(found.unseen_errors, found.searched)
    refusals = [each for j, each in said.items() if j < plant.nu]
    notes = [each for j, each in (vague | said).items() if j >= plant.nu]
    if not refusals and not found.inputs_help:
        refusals = [doubts.NO_EFFECT + ". " + doubts.IN_A_LOOP * found.feedback.present]
    refusals = refusals or [each for j, each in vague.items() if j < plant.nu]
    refusals = refusals or [doubts.NO_EFFECT] * (not sure[: plant.nu].any())
    notes += [
        f"The free run of {name!r} is no better than its mean. Mostly something else moves it"
        for name in np.array(plant.reading_names)[poor].tolist()
        if not refusals
    ]
    notes += [
        f"No effect of {names[j]!r} stands out from the noise. If it has one, move it in larger steps"
        for j in moving
        if not (sure[j] or j in vague or refusals)
    ]
    return tuple(each.rstrip(". ") for each in refusals), notes
