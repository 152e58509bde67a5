"""The condensed QP, which quadprog solves in every step."""

import numpy as np
import pytest
from cases import EVERY_START, noisy_everything, scalar_problem

import srmpc_nb as sr
from srmpc_nb.runtime import dense


@pytest.mark.parametrize("name", ["reactor", "room", "everything"])
def test_it_gives_the_other_solvers_inputs(name):
    problem = noisy_everything() if name == "everything" else getattr(sr.plants, name)()
    start = EVERY_START.get(name, ([0, 0], 0.01))
    ours, theirs = (
        sr.simulate(sr.Controller(problem, *start, qp_solver=s), 60) for s in ("condensed", "riccati")
    )
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-6, rtol=0)
    np.testing.assert_array_equal(ours.status, theirs.status)


@pytest.fixture
def calls(monkeypatch):
    """quadprog goes through Python, where the size of each of its QPs and its answer can be noted."""
    solve, noted = dense._quadprog_in_python, []

    def noting(G, *others):
        noted.append(solve(G, *others))
        return noted[-1]

    monkeypatch.setattr(dense, "quadprog_address", lambda: None)
    monkeypatch.setattr(dense, "_quadprog_in_python", noting)
    return noted


@pytest.mark.parametrize("name", ["reactor", "room"])
def test_quadprog_solves_it_once_in_each_feedback_and_never_in_prepare(name, calls):
    problem = getattr(sr.plants, name)()
    with pytest.warns(RuntimeWarning, match="allocates"):
        controller = sr.Controller(problem, *EVERY_START[name], qp_solver="condensed")
    calls.clear()
    for k, noise in enumerate(np.random.default_rng(0).normal(0, 0.05, 50)):
        controller.prepare()
        assert len(calls) == k
        controller.feedback(controller.plan_y[0] + noise)
        assert len(calls) == k + 1
        assert len(calls[-1][0]) >= problem.horizon * problem.model.nu
        assert controller.report.factorisations <= 2  # the stage-wise solver only confirms its active set


def test_a_failure_of_quadprog_is_flagged(calls, monkeypatch):
    with pytest.warns(RuntimeWarning):
        controller = sr.Controller(sr.plants.reactor(), *EVERY_START["reactor"], qp_solver="condensed")
    with monkeypatch.context() as patch:
        patch.setattr(controller._dense, "_solve", lambda *arguments: 1 / 0)
        assert (sr.simulate(controller, 3).status == sr.Status.QP_FAILED).all()
    assert not sr.simulate(controller, 20).flags


def test_an_unstable_plant_is_solved_or_refused():
    """Eliminating the states costs twice the digits that the plant grows by over the horizon."""
    problem = scalar_problem(horizon=20, u_min=-9, u_max=9)
    mild, wild = (problem.replace(model=problem.model.with_params(a=a)) for a in (1.3, 4))
    runs = [
        sr.simulate(sr.Controller(mild, [1], 0.01, objective="nominal", qp_solver=solver), 30)
        for solver in ("condensed", "riccati")
    ]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-9)
    with pytest.raises(ValueError, match=r'"condensed".*unstable.*"riccati"'):
        sr.Controller(wild, [1], 0.01, objective="nominal", qp_solver="condensed")


def test_too_many_unknowns_are_refused_at_once():
    with pytest.raises(ValueError, match="3000 unknowns, past the limit of 2000"):
        sr.Controller(
            sr.plants.reactor().replace(horizon=1000), *EVERY_START["reactor"], qp_solver="condensed"
        )
