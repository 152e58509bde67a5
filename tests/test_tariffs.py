"""Each tariff of the manual, against a linear program written for it."""

import functools

import numpy as np
import pytest
from compilers import ROOT
from scipy.optimize import linprog
from test_examples import runnable_blocks

import srmpc_nb as sr

SUMS, EACH = np.tril(np.ones((24, 24))), np.eye(24)


@functools.cache
def page():
    """What each block after the heading "Tariffs" leaves, by the name of its arguments."""
    first, *blocks = runnable_blocks(ROOT / "docs" / "schedules.md")
    names, found = {}, {}
    exec(first.partition("tank =")[0], names)
    for name, block in zip(("set_back", "by_seven", "two_prices", "peak_charge"), blocks[1:], strict=True):
        exec(block.rpartition("plan =")[0], names)
        found[name] = names[name], names["model"]
    return found


def solved(name, x0):
    arguments, model = page()[name]
    problem = sr.Problem(model, **arguments, W=0, V=1e-6)
    plan = sr.solve(problem, x0, 0, objective="nominal")
    assert plan.converged
    return problem, plan, {name: rows[:25] for name, rows in arguments["forecast"].items()}


def test_a_night_set_back():
    _, plan, rows = solved("set_back", [18])
    fading = SUMS * 0.9 ** np.subtract.outer(np.arange(24), np.arange(24)).clip(0)
    unheated = 5 + 13 * 0.9 ** np.arange(1, 25)
    best = linprog(rows["tariff"][:24], -0.6 * fading, unheated - rows["floor"][1:], bounds=(0, 6))
    assert plan.cost == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("start", [10, 0])
def test_a_car_that_must_be_charged_by_seven(start):
    _, plan, rows = solved("by_seven", [start])
    bounds = [(0, 5 * plugged) for plugged in rows["plugged"][:24]] + [(0, None)] * 24
    costs, short = np.r_[rows["tariff"][:24], np.ones(24)], -np.c_[0.9 * SUMS, EACH]
    assert plan.cost == pytest.approx(
        linprog(costs, short, start - rows["due"][1:], bounds=bounds).fun, rel=1e-7
    )
    assert plan.x[7, 0] == pytest.approx(min(40, start + 0.9 * 35))


def test_different_prices_for_buying_and_selling():
    _, plan, rows = solved("two_prices", [2])
    stores = np.c_[SUMS, 0 * EACH, 0 * EACH]
    best = linprog(
        np.r_[np.zeros(24), rows["tariff"][:24], np.full(24, -0.06)],
        *(np.r_[stores, -stores], np.repeat([5, 2], 24)),
        *(np.c_[-EACH, EACH, -EACH], rows["load"][:24]),
        bounds=[(-3, 3)] * 24 + [(0, None)] * 48,
    )
    assert plan.cost == pytest.approx(best.fun, rel=1e-7) and best.x[48:].sum() > 1


@pytest.mark.parametrize("objective", ["nominal", "dual"])
def test_a_peak_charge(objective):
    problem, plan, rows = solved("peak_charge", [2, 0])
    tariff, load, stores = rows["tariff"][:24], rows["load"][:24], np.c_[SUMS, np.zeros(24)]
    limits = np.r_[stores, -stores, np.c_[EACH, -np.ones(24)]], np.r_[np.repeat([5, 2], 24), -load]
    best = linprog(np.r_[tariff, 2], *limits, bounds=[(-3, 3)] * 24 + [(0, None)])
    assert plan.cost == pytest.approx(best.fun + tariff @ load, rel=1e-7)
    run = sr.simulate(sr.Controller(problem, [2, 0], 0, objective=objective), 24)
    assert (run.u[:, 0] + load).max() == pytest.approx(best.x[-1], rel=1e-4) and not run.flags
