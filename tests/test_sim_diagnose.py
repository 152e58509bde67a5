"""`diagnose`: its verdicts, and its figures against closed forms."""

import dataclasses
import math

import numpy as np
import pytest
from cases import EVERY_START, scalar_problem
from scipy.linalg import solve_discrete_are

import srmpc_nb as sr
from srmpc_nb.sim.statistics import Interval

A, W, V, HORIZON = 0.9, 0.1, 0.01, 20


@pytest.fixture(scope="module")
def linear():
    return scalar_problem(horizon=HORIZON, W=W, V=V, P_N="lqr")


def test_a_linear_plant_gets_a_no_with_the_figures_of_lqg(linear):
    P, prior = (solve_discrete_are([[A]], [[1]], [[q]], [[r]]).item() for q, r in ((1, 1), (W, V)))
    diagnosis = sr.diagnose(linear, [3], prior)
    assert not diagnosis.worthwhile
    assert diagnosis.poorly_observable == ()
    assert str(diagnosis).startswith("No")
    loss = HORIZON * (A * P) ** 2 / (1 + P) * prior / 2
    for outlook in (diagnosis.from_start, diagnosis.at_reference):
        np.testing.assert_allclose(outlook[:4], [loss, loss, 0, 0], atol=1e-9)
    decay, corrected = A ** (2 * HORIZON), prior * V / (prior + V)
    blind = decay * prior + W * (1 - decay) / (1 - A**2)
    np.testing.assert_allclose(diagnosis.uncertainty["x[0]"], np.sqrt([blind, corrected, corrected]))


@pytest.mark.parametrize(
    "changes",
    [
        {"u_min": 0, "barrier": 0.1},
        {"u_min": -0.1, "u_max": 0.1},
        {"measure_every": 3, "input_delay": 2},
        {"x_ref": np.linspace(0, 1, HORIZON + 1)},
        {"W": 0},
    ],
    ids=str,
)
def test_no_option_makes_a_linear_plant_worth_probing(linear, changes):
    diagnosis = sr.diagnose(linear.replace(**changes), [3], 0)
    assert abs(diagnosis.from_start.saving) < 1e-9
    assert abs(diagnosis.at_reference.saving) < 1e-9
    assert diagnosis.poorly_observable == ()


def test_a_hidden_state_that_no_input_reveals_is_named_but_gets_a_no(linear):
    diagnosis = sr.diagnose(linear.replace(C=[[0]]), [0], 1)
    assert diagnosis.poorly_observable == ("x[0]",)
    assert not diagnosis.worthwhile


def test_the_reactor_gets_a_yes_for_its_second_substance(reactor):
    diagnosis = sr.diagnose(reactor, [1, 5, 0], 0)
    assert diagnosis.worthwhile
    assert diagnosis.poorly_observable == ("z2",)
    assert str(diagnosis).startswith("Yes")
    # Unseen, z2 is a first-order lag of white noise.
    decay = math.exp(-2 * 0.1 * 0.5)
    std = diagnosis.uncertainty["z2"]
    assert std.no_probing == pytest.approx(math.sqrt(0.64 * (1 - decay**20) / (1 - decay)), rel=1e-6)
    assert std.probing < std.no_probing / 2
    outlook = diagnosis.at_reference
    # At rest on the reference, the nominal plan has no tracking cost.
    remaining = (outlook.loss_with_probing + outlook.probing_cost) / outlook.loss_without_probing
    assert outlook.probing_cost > 0
    assert outlook.saving == pytest.approx(1 - remaining)


def test_a_large_transient_does_not_hide_what_probing_saves_later(reactor):
    diagnosis = sr.diagnose(reactor, [4, 25, 1], 1)
    assert diagnosis.from_start.saving < 0.05
    assert diagnosis.worthwhile


def test_the_lamp_gets_a_yes_until_its_level_can_be_seen_anyway(lamp):
    dark = sr.diagnose(lamp, [0, 0], [0, 0.1])
    assert dark.worthwhile
    assert dark.poorly_observable == ("level",)
    seen = sr.diagnose(lamp.replace(C=[[0, 1]]), [0, 0], [0, 0.1])
    assert not seen.worthwhile
    assert "level" not in seen.poorly_observable


def test_a_start_where_the_loss_means_nothing_is_said_to_be_one(lamp):
    # So large a costate times the model's curvature outweighs R, and Y is indefinite.
    diagnosis = sr.diagnose(lamp, [-500, 0], [0, 0.1])
    assert math.isnan(diagnosis.from_start.saving)
    assert "no meaning from the start" in str(diagnosis)
    assert diagnosis.worthwhile


def test_bad_arguments_are_named(lamp):
    with pytest.raises(ValueError, match="x0 must have shape"):
        sr.diagnose(lamp, [0, 0, 0], 1)
    with pytest.raises(TypeError, match="problem must be a Problem"):
        sr.diagnose(lamp.model, [0, 0], 1)


@pytest.mark.slow
def test_a_gain_that_is_had_once_is_not_promised_for_good():
    problem = sr.plants.tclab()
    learnt = {"ambient": sr.Estimate(400), "P1": sr.Estimate(1e4), "P2": sr.Estimate(1e4)}
    diagnosis = sr.diagnose(problem.replace(estimate=learnt), [21] * 4, 1)
    assert diagnosis.at_reference.saving > 0.05  # so the paper's view alone would call it worthwhile
    assert abs(diagnosis.lasting.total) < 0.01
    assert not diagnosis.worthwhile


def test_caution_and_probing_are_told_apart(lamp):
    """The measured costs are 0.25 and 0.07 on the lamp, and 0.83 and 0.28 in the room."""
    probing = sr.diagnose(lamp, [0, 0], [0, 0.1]).lasting
    cautious = sr.diagnose(sr.plants.room(), [21, 19], [0.01, 0.25]).lasting
    assert probing[:3] == pytest.approx((0, 0.72, 0.72), abs=0.1)
    assert cautious[:3] == pytest.approx((0.66, 0, 0.66), abs=0.1)


def test_a_hard_limit_that_needs_a_margin_is_named():
    diagnosis = sr.diagnose(
        sr.plants.room().replace(constraints=[sr.Constraint(lambda x, u, p: x[0], 20, name="air")]),
        [21, 19],
        0.1,
    )
    assert diagnosis.crossed == pytest.approx({"air": 0.5}, abs=0.01)
    assert diagnosis.worthwhile
    assert diagnosis.lasting.caution < 0


@pytest.mark.slow
def test_a_reference_at_which_the_model_is_not_finite():
    model = sr.Model.from_map(lambda x, u, p: [0.5 * x[0] + u[0] / x[1], 0.5 * x[1] + 1], nx=2, nu=1)
    diagnosis = sr.diagnose(sr.Problem(model, horizon=5, Q=[1, 0], R=1, W=0.01, V=0.01), [1, 2], 0.01)
    assert diagnosis.poorly_observable == ()
    assert "not finite at the reference: the equation of x[0]" in str(diagnosis)


def test_so_is_one_that_only_noise_reaches():
    """The target is inside the limit, but the input can hardly push away from it."""
    model = sr.Model.from_linear([[0.98, -0.1], [0, 0.9]], [[0], [0.1]])
    limits = {"u_min": -0.2, "u_max": 20, "x_min": [-4, -np.inf]}
    problem = sr.Problem(model, horizon=40, Q=[1, 0], R=1, C=[[1, 0]], W=[1, 0], V=0.1, **limits)
    run = sr.simulate(sr.Controller(problem, [0, 0], [0.1, 0], objective="nominal"), 50_000, seed=99)
    diagnosis = sr.diagnose(problem, [0, 0], [0.1, 0])
    assert diagnosis.crossed == pytest.approx({"bounds of x[0]": np.mean(run.x[:, 0] < -4)}, rel=0.2)
    assert str(diagnosis).startswith("Yes, but neither objective keeps the risk")


@pytest.mark.parametrize(
    ("saving", "diverged", "word"),
    [
        ((0.2, 0.1), (0, 0), "Yes"),
        ((0.01, 0.02), (0, 0), "No"),
        ((0.04, 0.1), (0, 0), "Unknown"),
        ((0.0, 0.0), (3, 0), "Yes"),
        ((0.5, 0.1), (0, 3), "No"),
        ((math.nan, math.nan), (8, 8), "Unknown"),
    ],
)
def test_the_verdict_is_the_trials(linear, saving, diverged, word):
    diagnosis = sr.diagnose(linear, [3], 0)
    trial = diagnosis.trial._replace(saving=Interval(*saving, 8 - max(diverged)), diverged=diverged)
    judged = dataclasses.replace(diagnosis, trial=trial)
    assert str(judged).startswith(word)
    assert (judged.conclusive, judged.worthwhile) == (word != "Unknown", word == "Yes")


@pytest.mark.parametrize("name", ["lamp", "room", "wall", "light_and_dark", "jacketed_reactor", "cart_pole"])
@pytest.mark.slow("wall", "light_and_dark", "jacketed_reactor", "cart_pole")
def test_it_agrees_with_compare_on_other_seeds(name):
    problem = getattr(sr.plants, name)().replace(barrier=0)
    start = EVERY_START[name]
    diagnosis = sr.diagnose(problem, *start)
    controllers = {
        each: sr.Controller(problem, *start, objective=each) for each in ("nominal", diagnosis.objective)
    }
    result = sr.compare(controllers, 3000, seeds=range(100, 106), workers=1, progress=False)
    saving = -result.difference(diagnosis.objective).mean / abs(result.mean_cost("nominal").mean)
    assert not diagnosis.conclusive or diagnosis.worthwhile == (saving > 0.05)
