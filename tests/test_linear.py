"""Linear plants, dead times, and a delay for each input."""

import control
import numpy as np
import pytest
from cases import BACK_ENDS, linear_problem
from scipy import signal, sparse
from transfer import step_responses

import srmpc_nb as sr

A, B = np.array([[-0.5, 1], [-2, -0.3]]), np.array([[0.2, 0], [1, -1]])


def test_a_continuous_plant_is_discretised_exactly():
    expected = signal.cont2discrete((A, B, np.eye(2), 0 * B), 0.7)[:2]
    for kind in (np.asarray, sparse.csr_matrix, sparse.coo_array, np.ndarray.tolist):
        model = sr.Model.from_linear(kind(A), kind(B), dt=0.7, continuous=True)
        np.testing.assert_allclose(model.linearize([1, 2], [3, 4]), expected, atol=1e-14)
    assert model.dt == 0.7
    np.testing.assert_allclose(sr.Model.from_linear(A, B, dt=5).step([1, 2], [3, 4]), A @ [1, 2] + B @ [3, 4])
    problem = sr.Problem(model, horizon=3, Q=1, R=1, W=1, V=1)
    x, u = sr.steady_state(problem, {0: 1})
    np.testing.assert_allclose(A @ x + B @ u, 0, atol=1e-12)


GAINS, LAGS, DEAD = np.array([[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]])


def wood_and_berry():
    return control.tf(GAINS[..., None].tolist(), np.dstack([LAGS, LAGS**0]).tolist())


@pytest.mark.parametrize("dt", [1, 0.4, 2.5, 0.1])
@pytest.mark.parametrize("form", ["control", "table"])
def test_a_dead_time_for_each_channel(form, dt):
    table = [
        [signal.lti([k], [lag, 1]) for k, lag in zip(*rows, strict=True)]
        for rows in zip(GAINS, LAGS, strict=True)
    ]
    model = sr.Model.from_lti(table if form == "table" else wood_and_berry(), dt=dt, dead_time=DEAD)
    since = (dt * np.arange(120) - DEAD[..., None]).clip(0)
    np.testing.assert_allclose(
        step_responses(model, 120), GAINS[..., None] * -np.expm1(-since / LAGS[..., None]), atol=1e-10
    )


@pytest.mark.parametrize("dead", [0, 0.2, 0.5, 1.3])
@pytest.mark.parametrize(
    "system",
    [
        signal.lti([2, 1], [3, 1]),
        signal.lti([-0.5], [-1 / 3], 2 / 3),
        control.ss(-1 / 3, 1 / 3, 1 / 3, 2 / 3),
        control.tf([2, 1], [3, 1]),
    ],
    ids=lambda system: type(system).__name__,
)
def test_a_lead_is_read_just_before_the_input_acts(system, dead):
    since = 0.5 * np.arange(20) - dead
    found = step_responses(sr.Model.from_lti(system, dt=0.5, dead_time=dead), 20)
    np.testing.assert_allclose(found[0, 0], np.where(since > 1e-9, 1 - np.exp(-since / 3) / 3, 0), atol=1e-12)


@pytest.mark.parametrize("delay", [1, 3])
def test_a_discrete_system(delay):
    system = signal.dlti([1, 0.5], [1, -0.8], dt=0.5)
    found = step_responses(sr.Model.from_lti(system, dt=0.5, dead_time=0.5 * delay), 20)
    np.testing.assert_allclose(
        found[0, 0], np.r_[[0] * delay, system.step(n=20 - delay)[1][0].ravel()], atol=1e-12
    )


def test_a_shared_integrator_stays_one_state():
    system = control.tf([[[1], [2]]], [[[1, 0], [1, 1, 0]]])
    assert sr.Model.from_lti(system, dt=1).nx == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sr.Model.from_linear(A, B, continuous=True), "needs dt"),
        (lambda: sr.Model.from_linear(B[:1], B), "A must be square"),
        (lambda: sr.Model.from_linear(A, np.ones((3, 1))), r"B must have shape \(2, inputs\)"),
        (lambda: sr.Model.from_lti(A, dt=1), "system must be a linear system"),
        (lambda: sr.Model.from_lti(control.tf([1, 0, 0], [1, 1]), dt=1), "must be proper"),
        (lambda: sr.Model.from_lti(wood_and_berry(), dt=1, dead_time=[1, 2]), "matrix .output, input."),
        (lambda: sr.Model.from_lti(wood_and_berry(), dt=1, dead_time=-1), "at least 0"),
        (lambda: sr.Model.from_lti(wood_and_berry(), dt=0.01, dead_time=DEAD), "need 1000 states"),
        (lambda: sr.Model.from_lti(control.tf(1, [1, -0.5], 0.2), dt=1), "own, 0.2"),
        (lambda: sr.Model.from_lti(control.tf(1, [1, -0.5], 0.2), dt=0.2, dead_time=0.3), "whole samples"),
        (lambda: sr.Model.from_lti(control.tf([1, 0], [1, -0.5], 0.2), dt=0.2), "needs D = 0"),
    ],
)
def test_what_cannot_be_sampled_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(("dt", "horizon"), [(1, 22), (0.1, 110)])
@pytest.mark.slow("0.1")
def test_the_column_tracks_with_no_offset(dt, horizon):
    model = sr.Model.from_lti(wood_and_berry(), dt=dt, dead_time=DEAD)
    plant = sr.Model.from_lti(0.8 * wood_and_berry(), dt=dt, dead_time=DEAD).with_params(bias=[0.3, -0.2])
    tracking = {"outputs": model.measure, "output_ref": [1, 0.5], "R_du": 20 / dt**2, "u_min": -1, "u_max": 1}
    problem = sr.Problem(
        model, horizon=horizon, W=0, V=1e-6, estimate={"bias": sr.Estimate(1, 1e-4)}, **tracking
    )
    run = sr.simulate(sr.Controller(problem, np.zeros(model.nx), 0), round(150 / dt), plant=plant)
    np.testing.assert_allclose(run.y[-20:].mean(axis=0), [1, 0.5], atol=0.01)
    assert not (run.status & ~sr.Status.ESTIMATE_INCONSISTENT).any()


@pytest.mark.parametrize("objective", ["nominal", "dual"])
@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.slow("quadprog")
def test_a_delay_for_each_input_is_a_chain_of_states(solver, objective):
    """The horizon is long enough for the ends of the two plans not to matter."""
    F, G = np.array([[0.7, 0.2], [-0.1, 0.6]]), np.array([[1, 0.4], [-0.3, 1]])
    u_ref = np.random.default_rng(0).normal(0, 0.3, (60, 2))
    shared = {
        "R": 0.5,
        "R_du": 0.2,
        "u_ref": u_ref,
        "u_min": -0.6,
        "u_max": 0.6,
        "du_max": 0.3,
        "V": 1e-4,
        "horizon": 40,
    }
    problem = linear_problem(F, G, input_delay=[3, 1], x_ref=[1, -1], **shared)
    chain = sr.Model.from_map(
        lambda x, u, p: [*(F @ x[:2] + G @ np.array([x[3], u[1]])), u[0], x[2]], nx=4, nu=2
    )
    padded = {"Q": [1, 1, 0, 0], "W": [1e-4, 1e-4, 0, 0], "x_ref": [1, -1, 0, 0], "C": np.eye(2, 4)}
    theirs = sr.Controller(
        sr.Problem(chain, input_delay=1, **padded, **shared),
        [0, 0, u_ref[0, 0], u_ref[0, 0]],
        [1, 1, 0, 0],
        objective="nominal",
    )
    ours = sr.Controller(problem, [0, 0], 1, qp_solver=solver, objective=objective)
    run = sr.simulate(ours, 30)
    for y, u in zip(run.y, run.u, strict=True):
        theirs.prepare()
        np.testing.assert_allclose(theirs.feedback(y), u, atol=1e-8)
    np.testing.assert_allclose(ours.plan_u[:5], theirs.plan_u[:5], atol=1e-7)
    assert not run.status.any()
    assert (problem.input_delay, problem.replace(input_delay=[2, 2]).input_delay) == ((3, 1), 2)
