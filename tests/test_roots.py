"""Algebraic equations, against SciPy's solvers and CasADi's rootfinder."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import srmpc_nb as sr
from srmpc_nb.model.derivatives import Derivatives
from srmpc_nb.model.tracing import Traced


def diode(supply):
    return lambda v: 1e-12 * (np.exp(v / 0.026) - 1) - (supply - v) / 1e3


def valves(supply):
    return lambda z: np.sign(supply - z) * np.sqrt(abs(supply - z)) - 2 * np.sign(z) * np.sqrt(abs(z))


@pytest.mark.parametrize(
    ("residual", "guess", "bracket"),
    [
        (lambda z: z**3 + z - 5, 0, (0, 3)),
        (lambda z: np.arctan(z - 1), 30, (0, 3)),  # where plain Newton steps diverge
        (lambda z: np.log(z) + 5, 1, (1e-9, 1)),  # and where they leave the domain
        (diode(12), 0, (0, 1)),
        (diode(5), 5, (0, 1)),  # from which they creep
        (lambda q: q * abs(q) - 4, 0, (0, 3)),  # no slope at the guess
        *((valves(supply), 1, (-1, 1)) for supply in (0.1, 0.01, -0.1, -1.5)),  # they swing about the root
        (lambda v: 1e-12 * (np.exp(v / 0.026) - 1) - 0.1, 0, (0, 1)),
        (lambda z: np.exp(z) - 1 - 1e-3, 0, (0, 1)),
        (lambda f: 1 / np.sqrt(f) + 2 * np.log10(1e-4 / 3.7 + 2.51 / (1e5 * np.sqrt(f))), 0.1, (1e-3, 1)),
        (lambda z: (1e-9 * z) ** 2 - 4, 1e8, (0, 1e10)),
        (lambda z: 1e20 * z**2 + 1e10 * z - 6, 0, (0, 1)),
    ],
)
def test_one_unknown(residual, guess, bracket):
    assert sr.root(residual, guess) == pytest.approx(
        optimize.brentq(residual, *bracket, xtol=1e-300), rel=1e-10
    )


@pytest.mark.parametrize("guess", [0.0, 0.7])
def test_a_root_at_zero(guess):
    assert sr.root(lambda z: np.exp(z) - 1 + np.sin(z), guess) == pytest.approx(0, abs=1e-11)


def test_several_unknowns_in_odd_units():
    def residual(z):
        r = np.zeros(3)
        r[0], r[1], r[2] = z[1] * 1e-5 - 2 - z[2], 1e9 * (z[0] ** 3 - z[2]), np.exp(z[2]) + z[0] - 4
        return r

    expected = optimize.root(lambda z: residual(z) / [1, 1e9, 1], [1, 3e5, 1], tol=1e-13).x
    assert sr.root(residual, [2, 0, 0]) == pytest.approx(expected, rel=1e-9)


def flows(z, x, u):
    return [z[0] + 0.3 * z[0] ** 3 + z[1] - x[0] * u[0], 2.7 ** z[1] + z[1] - z[0] * x[1] - 1]


def implicit(x, u, p):
    z = sr.root(lambda z: flows(z, x, u), [0, 0])
    return [z[0] * z[1] + x[0], np.sin(z[0])]


def test_three_orders_of_derivatives_are_those_of_casadis_rootfinder():
    z, w = ca.MX.sym("z", 2), ca.MX.sym("w", 3)
    equations = ca.Function("r", [z, w], [ca.vertcat(*flows(z, w, w[2:]))]).expand()
    z = ca.rootfinder("z", "newton", equations, {"abstol": 1e-14})([0, 0], w)
    expected, point = ca.vertcat(z[0] * z[1] + w[0], ca.sin(z[0])), np.array([0.8, -0.4, 1.3])
    model = sr.Model.from_map(implicit, nx=2, nu=1)
    derivatives = Derivatives({0: model._equations.traced["rhs"]}, model._signature)
    for order in range(4):
        ours, found = (
            Traced.of((), derivatives.entries(order), derivatives.point),
            np.zeros((2, *[3] * order)),
        )
        found[tuple(zip(*ours.indices, strict=True))] = ours.function(point[:2], point[2], []).full().ravel()
        np.testing.assert_allclose(
            found.ravel(), ca.Function("f", [w], [expected])(point).full().ravel(), atol=1e-9
        )
        expected = ca.vec(ca.jacobian(expected, w).T)


def test_compiled_it_gives_the_same_or_is_not_finite():
    def step(x, u, p):
        level = sr.root(lambda z: 2 - sr.root(lambda w: w**3 + z**2 - x[0], 1), 1)
        return [level, sr.root(lambda z: np.interp(z, np.arange(40), np.arange(40) ** 2) - level * u[0], 1)]

    model = sr.Model.from_map(step, nx=2, nu=1)
    assert model.step([10, 0], [5 / 2**0.5]) == pytest.approx([2**0.5, 2.2], rel=1e-12)
    assert model.linearize([10, 0], [1])[0][0, 0] == pytest.approx(1 / (2 * 2**0.5), rel=1e-12)
    assert np.isnan(model.step([-10, 0], [1])).all()
    assert np.isnan(sr.root(lambda z: z**2 + 1, 0.3))


@pytest.mark.parametrize(
    ("residual", "guess", "cause"),
    [
        (lambda z: [z, z], 0, "as many equations"),
        (lambda z: [z[0], 1], [0, 0], "does not depend"),
        (lambda z: z, np.zeros(17), "1 to 16"),
        (lambda z: z == 2, 0, "comparison"),
        (3, 0, "takes a function"),
    ],
)
def test_what_is_no_equation_is_named(residual, guess, cause):
    with pytest.raises(ValueError, match=cause):
        sr.root(residual, guess)
