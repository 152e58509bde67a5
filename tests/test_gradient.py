"""E and σ against automatic differentiation of the whole horizon."""

import casadi as ca
import numpy as np
import pytest
from cases import (
    REACTOR_START,
    random_weight,
    reactor_rates,
    scalar_problem,
    twisted_measure,
    twisted_problem,
    twisted_rates,
)
from oracle import Oracle
from sine_model import constant_gain, hand_derived_sine, looked_up_gain, sine_measure, sine_rates

import srmpc_nb as sr


def assert_exact(problem, oracle, x0, cov0, u, tolerance=1e-9, **options):
    E, sigma = sr.expected_loss(problem, x0, cov0, u, **options)
    true_E, true_sigma = oracle.loss(u)
    assert np.abs(true_sigma).max() > 1e-5
    assert pytest.approx(true_E, rel=tolerance) == E
    np.testing.assert_allclose(sigma, true_sigma, rtol=0, atol=tolerance * np.abs(true_sigma).max())


def test_reactor_reference_figures(reactor):
    E, sigma = sr.expected_loss(reactor, *REACTOR_START, np.tile([0.6, 0, 0.03], (20, 1)))
    assert pytest.approx(9.137990964096, abs=1e-11) == E
    np.testing.assert_allclose(sigma[0], [0.0746374034, 0.1001223530, -6.2167527343], atol=1e-10, rtol=0)
    np.testing.assert_allclose(sigma[10], [0.0275528974, 0.0503856625, -2.8920218069], atol=1e-10, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_reactor_at_random_points(reactor, seed):
    rng = np.random.default_rng(seed)
    x0, cov0 = rng.uniform([0.5, 4, 0], [1.5, 6, 0.1]), random_weight(rng, 3, 0.1)
    u = rng.uniform([0.3, -0.2, 0], [0.9, 0.2, 0.01 if seed % 2 else 0.1], (20, 3))  # some are below δ
    assert_exact(reactor, Oracle(reactor, reactor_rates, x0, cov0), x0, cov0, u)


VARIANTS = {
    "plain": lambda rng: {},
    "barrier": lambda rng: {"barrier": 0.05, "u_min": [-0.3, -1], "u_max": [0.3, np.inf]},
    "rate cost alone": lambda rng: {"R": 0, "R_du": [3, 4], "barrier": 0.01, "u_min": -0.31},
    "preview": lambda rng: {"x_ref": rng.normal(0, 0.2, (7, 2)), "u_ref": rng.normal(0, 0.2, (6, 2))},
    "schedule": lambda rng: {"measure_every": [2, 3]},
    "delay": lambda rng: {"input_delay": 2, "measure_every": [1, 2], "u_ref": rng.normal(0, 0.2, (6, 2))},
    "three blocks of lanes": lambda rng: {"horizon": 23},
    "one stage": lambda rng: {"horizon": 1},
}


@pytest.mark.parametrize(
    ("integrator", "variant"),
    [*(("rk4", name) for name in VARIANTS), ("implicit", "plain"), ("implicit", "delay")],
)
def test_random_models(integrator, variant):
    rng = np.random.default_rng(list(VARIANTS).index(variant))
    problem = twisted_problem(rng, integrator, **VARIANTS[variant](rng))
    x0, cov0 = rng.normal(0, 0.3, 2), random_weight(rng, 2, 0.1)
    oracle = Oracle(problem, twisted_rates, x0, cov0, twisted_measure)
    assert_exact(problem, oracle, x0, cov0, rng.uniform(-0.3, 0.3, (problem.horizon, 2)))


@pytest.mark.slow
def test_a_random_map_too_large_to_unroll():
    rng = np.random.default_rng(0)
    nx, nu, ny = 7, 3, 5
    linear = np.c_[0.6 * np.eye(nx), np.zeros((nx, nu))] + rng.normal(0, 0.15, (nx, nx + nu))
    picks = rng.integers(nx + nu, size=(nx, 3)).tolist()

    def step(x, u, p, m=np):
        z = [x[i] for i in range(nx)] + [u[i] for i in range(nu)]
        mixed = [sum(weight * value for weight, value in zip(row, z, strict=True)) for row in linear.tolist()]
        return [mixed[i] + p[0] * z[a] * m.cos(z[b] - z[c] + 1) for i, (a, b, c) in enumerate(picks)]

    weights = {"Q": (nx, 1), "R": (nu, 3), "R_du": (nu, 1), "W": (nx, 0.01), "V": (ny, 0.1)}
    problem = sr.Problem(
        sr.Model.from_map(step, nx=nx, nu=nu, params={"twist": 0.15}),
        horizon=9,
        C=rng.normal(size=(ny, nx)),
        estimate={"twist": sr.Estimate(0.01)},
        **{name: random_weight(rng, *sized) for name, sized in weights.items()},
    )
    x0, cov0 = rng.normal(0, 0.2, nx), random_weight(rng, nx, 0.1)
    oracle = Oracle(problem, step, x0, cov0)
    assert_exact(problem, oracle, x0, cov0, rng.normal(0, 0.2, (9, nu)))
    plan = sr.solve(problem, x0, cov0)
    assert plan.converged
    gradient = ca.Function("slope", [oracle.u], [ca.gradient(oracle.L + oracle.E, oracle.u)])(plan.u)
    assert np.abs(gradient.full()).max() < 1e-8


@pytest.mark.parametrize(
    ("gain_at", "with_third", "tolerance"),
    [
        (constant_gain, False, 1e-9),
        (constant_gain, True, 1e-9),
        (looked_up_gain, False, 1e-6),
        (looked_up_gain, True, 1e-9),
    ],
)
@pytest.mark.slow("looked_up_gain")
def test_hand_derived_with_a_third_derivative(gain_at, with_third, tolerance):
    model = hand_derived_sine(gain_at, with_third)
    assert bool(model._equations.untraced) == (gain_at is looked_up_gain)
    sr.check_derivatives(model, [0.3], [0.2])
    problem = sr.Problem(model, horizon=8, Q=1, R=2, W=0.1, V=0.1)
    oracle = Oracle(problem, sine_rates, [0.7], np.eye(1), sine_measure)
    assert_exact(problem, oracle, [0.7], 1, np.linspace(-0.4, 0.5, 8)[:, None], tolerance)


def largest_eigenvalue(Sigma):
    """The power method, by repeated squaring."""
    power = Sigma
    for _ in range(12):
        power = power @ power / ca.trace(power @ power)
    return ca.trace(power @ Sigma)


def determinant(A):
    symbol = ca.SX.sym("A", *A.shape)
    return ca.Function("determinant", [symbol], [ca.det(symbol)])(A)


WEIGHTS = np.array([random_weight(np.random.default_rng(k), 3) for k in range(7)])
CRITERIA = [
    (sr.ExperimentDesign("A", 0.3), lambda k, Sigma: 0.3 * ca.trace(Sigma)),
    (sr.ExperimentDesign("A", WEIGHTS[0]), lambda k, Sigma: ca.trace(WEIGHTS[0] @ Sigma)),
    (sr.ExperimentDesign("A", WEIGHTS), lambda k, Sigma: ca.trace(WEIGHTS[k] @ Sigma)),
    (sr.ExperimentDesign("D", 0.3), lambda k, Sigma: 0.3 * ca.log(determinant(np.eye(3) + Sigma))),
    (sr.ExperimentDesign("E", 0.3), lambda k, Sigma: 0.3 * largest_eigenvalue(Sigma)),
]


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(("design", "criterion"), CRITERIA)
def test_design_criteria(design, criterion, delay):
    rng = np.random.default_rng(1)
    problem = twisted_problem(rng, input_delay=delay)
    x0, cov0 = rng.normal(0, 0.3, 2), random_weight(rng, 2, 0.1)
    oracle = Oracle(problem, twisted_rates, x0, cov0, twisted_measure, criterion)
    assert_exact(problem, oracle, x0, cov0, rng.uniform(-0.3, 0.3, (6, 2)), 1e-8, objective=design)


@pytest.mark.parametrize("variance", [0.0, 1.0])
def test_criterion_e_is_finite_where_eigenvalues_meet(lamp, variance):
    frozen = lamp.replace(W=variance * np.eye(2), horizon=1, V=1e6)
    E, sigma = sr.expected_loss(frozen, [0, 0], variance, [[0, 0]], objective=sr.ExperimentDesign("E", 1))
    A, _ = lamp.model.linearize([0, 0], [0, 0])
    assert pytest.approx(variance * (2 + A[1, 1] ** 2)) == E
    assert np.isfinite(sigma).all()


def test_a_linear_plant_has_nothing_to_gain():
    E, sigma = sr.expected_loss(scalar_problem(), [1], 1, np.linspace(-1, 1, 10))
    assert E > 0
    assert not sigma.any()


def test_an_indefinite_y_is_reported(lamp):
    with pytest.warns(RuntimeWarning, match="not positive definite"):
        sr.expected_loss(lamp.replace(Q=[100, 1e-3], R=1e-3), [50, 0], 1, np.zeros((15, 2)))
