"""Derivatives are finite, and right, where a part of a formula overflows, divides by 0 or has a kink."""

import casadi as ca
import numpy as np
import pytest
from traces import Trace, function_of, plain

import srmpc_nb as sr

SATURATING = [
    "1 / (1 + np.exp(-z))",
    "np.exp(z) / (1 + np.exp(z))",
    "u[0] / (p[0] + 3 * np.exp(2 - 10 * z))",
    "(1 + np.exp(z)) ** -1",
    "(1 + np.exp(z)) ** -0.3",
    "1 / (1 + np.exp(z)) ** p[0]",
    "1 / np.sqrt(1 + np.exp(z))",
    "np.exp(z) / (1 + np.exp(z)) ** 2",
    "np.exp(z) * (1 / (1 + np.exp(z)))",
    "1 / (1 + 10 ** (z - 7))",
    "1 / (1 + 1 / np.exp(z))",
    "1 / (1 + np.exp(z)) / (1 + np.exp(-z))",
    "1 / ((1 + np.exp(z)) * (2 + np.exp(u[0] - z)))",
    "1 / (1 + np.exp(-5 / (1 + np.exp(-z))))",
    "z / (1 - np.exp(-z))",
    "z / np.expm1(z)",
    "z / np.sinh(z)",
    "1 / np.cosh(z)",
    "np.cosh(z) ** -2",
    "np.sinh(z) / np.cosh(z)",
    "(np.exp(z) - np.exp(-z)) / (np.exp(z) + np.exp(-z))",
    "np.exp(z) / (np.exp(z) + np.exp(2 * z) + np.exp(u[0]))",
    "np.log(1 + np.exp(z))",
    "np.log1p(np.exp(z))",
    "np.log1p(0.5 * np.exp(z))",
    "np.log(np.cosh(z))",
    "np.log(np.exp(z) + np.exp(-z) + np.exp(z * u[0]))",
    "np.log(1 / (1 + np.exp(-z)))",
    "z * np.tanh(np.log(1 + np.exp(z)))",
    "np.exp(-np.exp(z))",
    "np.tanh(np.exp(z))",
    "np.minimum(np.exp(z), 5)",
    "np.arctan(np.sinh(z))",
    "np.logaddexp(0, z)",
    "special.expit(z)",
    "special.log_expit(z)",
    "special.logsumexp([z, -z, u[0]])",
    "special.softmax(np.array([z, 1.0]))[0]",
    "1 / (1 + ca.exp(z))",
]


def at(z):
    return np.array([z, 0, 0, 0.7])


@pytest.mark.parametrize("formula", SATURATING)
def test_three_derivatives_are_finite_wherever_the_value_is(formula):
    function = function_of(f"z = x[0]; {formula}")
    trace = Trace(function)
    for z in np.outer([1, -1], [0.3, 39.9, 40.1, 130, 250, 360, 500, 700, 709.5, 800, 1e5]).ravel():
        expected = plain(function, at(z))
        if np.isfinite(expected).all():
            for order in range(4):
                assert np.isfinite(trace.both(at(z), order)).all(), (z, order)
            if abs(z) < 300:
                np.testing.assert_allclose(trace.both(at(z))[1], expected, 1e-11, 1e-15, err_msg=str(z))


@pytest.mark.parametrize("formula", SATURATING)
def test_and_they_are_the_differences_of_the_one_below(formula):
    trace = Trace(function_of(f"z = x[0] + 0.25; {formula}"))
    for z in (-40.25, -3, 0.5, 39.75, 60, *([] if "z /" in formula else [-0.25])):
        for order in (1, 2, 3):
            up, down = (trace.both(at(z + h), order - 1) for h in (1e-5, -1e-5))
            np.testing.assert_allclose(trace.both(at(z), order)[..., 0], (up - down) / 2e-5, 1e-5, 1e-8)


@pytest.mark.parametrize(
    ("formula", "derivatives"),
    [
        ("1 / (1 + 2 / z)", [0, 0.5, -0.5, 0.75]),
        ("1 / (1 + (2 / z) ** 2)", [0, 0, 0.5, 0]),
        ("1 / (1 + (2 / z) ** 3)", [0, 0, 0, 0.75]),
        ("1 / (1 + (1 / z) ** (2 * p[0]))", [0, 0, 2, 0]),
        ("1 / (1 + (2 / z) ** 3.5)", [0, 0, 0, 0]),
        ("1 / (1 + z**-3.5)", [0, 0, 0, 0]),
        ("(1 + 1 / z) ** -2", [0, 0, 2, -12]),
        ("1 / (1 + 2 / z + z / 4)", [0, 0.5, -0.5, 0.375]),
        ("1 / (1 / z + 1 / 2)", [0, 1, -1, 1.5]),
        ("z ** (2 * p[0]) / (1 + z ** (2 * p[0]))", [0, 0, 2, 0]),
        ("1 / (1 + np.exp(4 * (1 - np.log(z))))", [0, 0, 0, 0]),
        ("7e10 * np.exp(-8750 / z)", [0, 0, 0, 0]),
        ("np.exp(-p[0] / (8.314 * z)) * u[0]", [0, 0, 0, 0]),
        ("np.exp(-900 * (1 / z - 1 / 300))", [0, 0, 0, 0]),
        ("10 ** (8 - 1730 / z)", [0, 0, 0, 0]),
        ("1 / (1 + (z / 2) ** -(2 * p[0]))", [0, 0, 0.5, 0]),
        ("np.exp(-1 / z**2)", [0, 0, 0, 0]),
        ("np.exp(-(z**-1.5))", [0, 0, 0, 0]),
        ("1 / (1 + np.exp(3 / z))", [0, 0, 0, 0]),
        ("np.tanh(1 / z)", [1, 0, 0, 0]),
        ("np.arctan(1 / z)", [np.pi / 2, -1, 0, 2]),
    ],
)
def test_hill_and_arrhenius_at_zero(formula, derivatives):
    trace = Trace(function_of(f"z = x[0]; {formula}"))
    for order, expected in enumerate(derivatives):
        found = trace.both(at(0), order)
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found.reshape(2, -1)[:, 0], expected, atol=1e-14)
        assert np.isfinite(trace.both(at(1e-60), order)).all()


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("np.sign(d) * np.sqrt(abs(d))", 1),
        ("0.3 * np.sign(d) * u[0] * np.sqrt(2 * abs(d))", 0.3 * 0.7 * 2),
        ("np.sqrt(np.abs(x[1] - x[0])) * np.sign(d)", 1),
        ("np.sign(-d) * abs(d) ** 0.5", -1),
        ("np.sign(d) * abs(d) ** (p[0] / 2)", 1),
        ("np.sign(d) * np.sqrt(abs(x[0] ** 2 - x[1] ** 2))", 4),
        ("np.sign(d) * np.sqrt(np.sign(d) * d)", 1),
        ("np.sign(d) * np.minimum(abs(d), 1)", 1),
        ("np.sign(d) * np.log1p(abs(d))", 1),
        ("np.sign(d) * abs(d)", 1),
        ("np.copysign(3 * np.sqrt(abs(d)), d)", 3),
        ("np.cbrt(d)", 1),
        ("ca.sign(d) * ca.sqrt(ca.fabs(d))", 1),
        ("np.where(d > 0, 1, -1) * np.sqrt(abs(d))", 1),
        ("np.where(d < 0, -1, 1) * np.sqrt(abs(d))", 1),
        ("np.where(d > 0, np.sqrt(abs(d)), -np.sqrt(abs(d)))", 1),
        ("np.where(d >= 0, np.sqrt(d), -np.sqrt(-d))", 1),
        ("np.where(d > 0, np.sqrt(d), -np.sqrt(-d))", 1),
        ("np.where(d > 0, np.sqrt(d), 0)", 1),
        ("np.where(d <= 0, 0, np.sqrt(d))", 1),
        ("(x[0] > x[1]) * np.sqrt(abs(d))", 1),
        ("np.heaviside(d, 0) * np.sqrt(abs(d))", 1),
        ("np.sqrt(abs(d))", 1),
        ("np.sign(d) * (1 + abs(d))", 0),
        ("np.sign(d) * d**2 + abs(d)", 0),
    ],
)
def test_a_flow_has_a_slope_between_equal_levels(formula, slope):
    function = function_of(f"d = x[0] - x[1]; {formula}")
    trace = Trace(function)
    for z in ([2, 2, 0, 0.7], [3, 2, 0, 0.7], [1, 2.5, 0, 0.7]):
        np.testing.assert_allclose(trace.both(z), [plain(function, z)] * 2, rtol=1e-14)
    np.testing.assert_allclose(trace.both([2, 2, 0, 0.7], 1)[:, 0, :2], [[slope, -slope]] * 2)
    assert np.isfinite(trace.both([2, 2, 0, 0.7], 3)).all()


def test_the_kernels_have_these_slopes():
    function = function_of(
        "d = x[1] - x[2]; [np.exp(9 * x[0]) / (1 + np.exp(9 * x[0])) + np.log(1 + np.exp(x[0])), "
        "np.exp(-50 / x[1]) + 1 / (1 + (2 / x[1]) ** 2.5), "
        "np.sign(d) * np.sqrt(abs(d)) + u[0] / np.cosh(x[0])]"
    )
    model = sr.Model.from_map(function, nx=3, nu=1)
    for level in (-900, 60, 900):
        A = model.linearize([level, 0, 0], [1])[0]
        np.testing.assert_allclose(A, [[level > 0, 0, 0], [0, 0, 0], [0, 1, -1]], atol=1e-14)


@pytest.mark.parametrize(
    ("formula", "most"),
    [("np.exp(-9 / x[0]) * x[1]", 1), ("1 / (1 + np.exp(-x[0]))", 1), ("1 / np.cosh(x[0])", 1)],
)
def test_ordinary_formulas_take_no_more_exponentials_and_stay_open_to_reverse_mode(formula, most):
    function = Trace(function_of(formula)).traced.function
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    assert operations.count(ca.OP_EXP) == most
    assert ca.OP_IF_ELSE_ZERO not in operations
