"""Tables and splines in traced functions, against their sources."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import interpolate as si

import srmpc_nb as sr

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(-2, 3, 60))
Y, Z = np.sort(RNG.uniform(-1, 2, 7)), np.linspace(0, 1, 6)
F, G = np.sin(3 * X), np.cos(X[:, None] * Y) + Y
BSPLINE = ca.interpolant("table", "bspline", [X, Y], G.ravel(order="F"))
LINEAR = ca.interpolant("table", "linear", [X, Y], np.stack([G, -2 * G]).ravel(order="F"))
_POINT = ca.MX.sym("point", 2)
NESTED = ca.Function("nested", [_POINT], [ca.sin(BSPLINE(_POINT)) * ca.sumsqr(LINEAR(_POINT / 2))])

CURVES = {
    "cubic": si.CubicSpline(X, F),
    "even": si.CubicSpline(Z, Z**4),
    "bounded": si.CubicSpline(X, F, extrapolate=False),
    "periodic": si.CubicSpline(Z, [1, 2, 0, 3, -1, 1], bc_type="periodic"),
    "vector": si.PchipInterpolator(X, G[:, :3]),
    "akima": si.Akima1DInterpolator(X, F),
    "quintic": si.make_interp_spline(Y, Y**6, 5),
    "steps": si.make_interp_spline(X, F, 0),
    "bernstein": si.BPoly.from_derivatives(Z, np.column_stack([Z**2, np.cos(Z)])),
    **{f"smoothing {ext}": si.UnivariateSpline(X, F, s=0.1, ext=ext) for ext in range(4)},
}
GRIDS = {
    "raises": si.RegularGridInterpolator((X, Y), G),
    "falling": si.RegularGridInterpolator((X[::-1], Y), G, bounds_error=False, fill_value=None),
    "filled": si.RegularGridInterpolator((X, Y), np.dstack([G, G**2]), bounds_error=False, fill_value=7),
    **{
        method: si.RegularGridInterpolator((Z, Y), G[:6], method, bounds_error=False, fill_value=None)
        for method in ("nearest", "slinear", "cubic", "quintic")
    },
}
POINTS = np.r_[RNG.uniform([-3, -1.5], [4, 2.5], (200, 2)), np.column_stack([X, np.resize(Y, 60)])]


def traced_values(function, points=POINTS):
    """Through a pickle, so that nothing but the trace is left."""
    model = sr.Model.from_map(lambda x, u, p: x, nx=2, nu=1, measure=lambda x, u, p: function(x))
    model = pickle.loads(pickle.dumps(model))
    return np.array([model.measure(point, [0]) for point in points])


def or_nan(source, point):
    try:
        return np.ravel(source(point))
    except ValueError:
        return [np.nan]


def assert_same(found, expected):
    np.testing.assert_allclose(found, np.reshape(expected, found.shape), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_equals_its_source_inside_and_outside(name):
    curve = sr.traceable(CURVES[name])
    assert_same(traced_values(lambda x: curve(x[0])), [or_nan(CURVES[name], x) for x in POINTS[:, 0]])


@pytest.mark.parametrize("name", GRIDS)
def test_so_does_a_grid(name):
    assert_same(traced_values(sr.traceable(GRIDS[name])), [or_nan(GRIDS[name], x) for x in POINTS])


def test_so_do_splines_of_two_variables():
    source = si.RectBivariateSpline(X, Y, G, kx=3, ky=2)
    surface = sr.traceable(source)
    assert_same(traced_values(lambda x: surface(x[0], x[1])), source.ev(*POINTS.T))
    general = si.NdBSpline(source.get_knots(), source.get_coeffs().reshape(60, 7), (3, 2))
    assert_same(traced_values(sr.traceable(general)), general(POINTS))


@pytest.mark.parametrize("wrap", [sr.traceable, lambda function: function])
@pytest.mark.parametrize("source", [LINEAR, BSPLINE, NESTED], ids=["linear", "bspline", "nested"])
def test_so_do_casadis(source, wrap):
    assert_same(traced_values(wrap(source)), [source(x).full() for x in POINTS])


@pytest.mark.parametrize(
    "knots",
    [X, np.linspace(-2, 3, 500), np.geomspace(1e-6, 3, 2000), np.repeat(X, 2)],
    ids=lambda k: str(len(k)),
)
@pytest.mark.parametrize("options", [{}, {"left": 5, "right": -5}, {"period": 2.7}], ids=str)
def test_so_does_a_long_linear_table(knots, options):
    heights = np.cos(np.arange(len(knots)))
    points = np.r_[POINTS, np.column_stack([knots, knots])[:: 1 + 3 * len(knots) * ("period" in options)]]
    found = traced_values(lambda x: np.interp(x[0], knots, heights, **options), points)
    assert_same(found, np.interp(points[:, 0], knots, heights, **options))


def test_a_grid_takes_its_coordinates_in_each_of_the_usual_ways():
    grid, source = sr.traceable(GRIDS["falling"]), GRIDS["falling"]
    ways = [lambda x: grid(x)[0], lambda x: grid((x[0], x[1])), lambda x: grid(*x), lambda x: grid([[*x]])]
    assert_same(traced_values(lambda x: [way(x) for way in ways]), source(POINTS).repeat(4))


def test_compiled_tables_have_the_slopes_of_their_sources():
    curve, surface = CURVES["cubic"], si.RectBivariateSpline(X, Y, G)
    own_curve, own_surface = map(sr.traceable, (curve, surface))
    model = sr.Model.from_map(
        lambda x, u, p: [own_curve(x[0]) * u[0] + np.interp(x[1], X, F), own_surface(*x)], nx=2, nu=1
    )
    for a, b in np.random.default_rng(1).uniform([X[0], Y[0]], [X[-1], Y[-1]], (50, 2)):
        i = np.searchsorted(X, b)
        slope = (F[i] - F[i - 1]) / (X[i] - X[i - 1])
        expected = [[2 * curve(a, 1), slope], [surface.ev(a, b, dx=1), surface.ev(a, b, dy=1)]]
        assert_same(model.step([a, b], [2]), [2 * curve(a) + np.interp(b, X, F), surface.ev(a, b)])
        np.testing.assert_allclose(model.linearize([a, b], [2])[0], expected, atol=1e-8)
    scope = {}
    exec(model.source, scope)
    scope["rhs"](np.array([a, b]), np.array([2.0]), np.zeros(0), out := np.zeros(2))
    assert_same(out, model.step([a, b], [2]))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (np.sin, "Got a ufunc"),
        (si.RegularGridInterpolator((Z, Y), G[:6], "pchip"), "'pchip'"),
        (si.RegularGridInterpolator((X, Y), np.where(G > 2, np.nan, G)), "NaN"),
        (si.CubicSpline(Y, G, axis=1), "axis 0"),
    ],
)
def test_what_cannot_be_taken_is_named(source, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sr.traceable(source)


def test_an_mx_function_may_solve_linear_systems_and_be_called_by_name():
    A = ca.diag(3 + _POINT**2) + ca.DM([[0, 1], [-2, 0]])
    source = ca.Function("f", [_POINT], [ca.solve(A.T, ca.solve(A, _POINT)) + ca.inv(A)[:, 0]], ["x"], ["y"])
    function = sr.traceable(source)
    assert_same(traced_values(lambda x: function(x=x)["y"]), [source(x).full() for x in POINTS])


def test_a_bare_spline_points_to_traceable():
    with pytest.raises(TypeError, match=r"traceable\(\)"):
        traced_values(lambda x: CURVES["cubic"](x[0]))
