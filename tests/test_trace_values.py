"""The trace has NumPy's value, at ties, zeros and NaN too, or the function is refused."""

import pickle
import types

import numba
import numpy as np
import pytest
from formulas import FORMULAS
from scipy import sparse
from traces import SIGNATURE, M, Trace, function_of, plain

import srmpc_nb as sr
from srmpc_nb.model.tracing import TraceError, trace_returned

_rng = np.random.default_rng(0)
POINTS = [np.zeros(4), np.ones(4), *_rng.choice([-2.5, -1, -0.5, 0, 0.5, 1, 2, 3], (30, 4))]


def assert_as_numpy(function, points=POINTS):
    trace = Trace(function)
    for z in points:
        expected = plain(function, z)
        finite = np.isfinite(expected)
        for found in trace.both(z):
            np.testing.assert_allclose(found[finite], expected[finite], 1e-12, 1e-13, err_msg=f"at {z}")


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_formula_at_round_numbers(formula):
    assert_as_numpy(function_of(f"a, b, c = x, np.append(x[1:], u), np.append(u, x[:2]); {formula}"))


@pytest.mark.parametrize(
    "formula",
    [
        *(
            f"np.{name}({pair})"
            for name in ("minimum", "maximum")
            for pair in ("n, 1", "1, n", "x, n", "n, x")
        ),
        *(
            "np.sign(n)",
            "np.clip(n, 0, 1)",
            "np.clip(x, n, 9)",
            "np.heaviside(n, 0)",
            "n.max()",
            "np.median(n)",
        ),
        *("np.interp(n, [0, 1], [1, 2])", "1 / (1 + np.exp(n))", "np.tanh(n)", "np.exp(-n)", "np.sort(n)"),
    ],
)
def test_nan_comes_out_where_numpy_gives_it(formula):
    function, z = function_of(f"n = np.log(x); {formula}"), [2, -1, 0.5, 0]
    assert np.isnan(plain(function, z)).any()
    for found in Trace(function).both(z):
        np.testing.assert_allclose(found, plain(function, z))


def test_the_kernels_keep_and_drop_nan_as_numpy_does():
    function = function_of(
        "n = np.log(x[0]); [np.maximum(0, n), np.fmax(n, u[0]) + np.nan_to_num(np.sign(n), nan=4), "
        "np.minimum(u[0], x[1]) + np.maximum(0, x[2])]"
    )
    model = sr.Model.from_map(function, nx=3, nu=1)
    for z in ([-1, 1, 1, 2], [2, np.nan, 1, 2], [2, 1, np.nan, 0], [0, 1, 1, 2]):
        np.testing.assert_allclose(model.step(z[:3], z[3:]), plain(function, z))


@pytest.mark.parametrize(
    "program",
    [
        "v = np.zeros(3); v[:] = x > 0; v + v",
        "v = np.zeros(3, bool); v[:] = x; (v + v) * u",
        "v = np.zeros(3); np.add.at(v, [0, 0, 2], x); v",
        "v = x.copy(); v *= u; v[v > 1] = 1; v.sort(); v",
        "v = x / u; np.nan_to_num(v, copy=False, posinf=1, neginf=2); v",
        "v = np.ones(3); np.copyto(v, x, where=x > 0); v",
        "v = np.asarray(x * u); w = np.asarray(v); w[0] = 5; v",
        "v = np.zeros(3); v[np.zeros(1, int)] = u; v",
        "A = np.eye(3); A[0, 1] = 2; np.linalg.solve(A, x) + np.linalg.eigvalsh(A)",
        "[round(x[0]), *divmod(x[1], 2), x[2].real, np.shape(x[0]) == ()]",
        "np.concatenate([x, [ca.sin(u[0])]])",
        "np.nan_to_num(x / (u * x), nan=7, posinf=0, neginf=0) + (x * u / u > 0)",
        "np.nan_to_num(np.log(x) * u / np.log(x), nan=7)",
        "1 / np.sinh(np.log(x / 5))",
        "np.where(1 / (1 + np.exp(-30 * (x[1] - u[0] + 1))) > 0, x[0] + x[1] + u[0] > 1, 0)",
        "np.poly1d([1, 2, 3]).deriv()(x)",
        "x[0] * u[0]",
        "[[x[0], 1], [u, x[1:]]][0]",
        "np.outer(x, [1, 2])",
    ],
)
def test_arrays_that_are_changed_and_results_of_any_shape(program):
    assert_as_numpy(function_of(program))


def test_a_table_keeps_its_small_values():
    function = function_of("1e9 * np.interp(x, [0, 1, 2], [1e12, 1e-3, 1e-9])")
    assert_as_numpy(function, [[1.5, 2, 7, 0]])


def test_pandas_data_is_taken_by_position():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"at": [3, 1, -1], "f": pd.array([7, 9, 2], "UInt8")}).sort_values("at")
    gains = pd.DataFrame(M, index=[2, 1, 0])
    for text in (
        "np.interp(x, t['at'], t.f)",
        "t['at'] * x",
        "x[0] * t['at'] + g.values @ x",
        "x @ g",
        "np.tanh(g.values @ x)",
    ):
        assert_as_numpy(function_of(text, t=table, g=gains))
    with pytest.raises(TraceError, match="pandas"):
        Trace(function_of("(x * t['at'])[0]", t=table))  # by label, this is the last


def test_a_sparse_matrix_in_an_attribute_works_and_scipy_is_left_as_it_was():
    before = sparse.csr_matrix.__matmul__
    assert_as_numpy(function_of("plant.A @ x", plant=types.SimpleNamespace(A=sparse.csr_matrix(M))))
    assert sparse.csr_matrix.__matmul__ is before


@pytest.mark.parametrize(
    "formula",
    [
        *(
            "ca.mtimes(ca.DM(M), x)",
            "ca.DM(M) @ x",
            "ca.norm_2(x)",
            "ca.sumsqr(x)",
            "ca.dot(x, x)",
            "ca.sin(x)",
        ),
        *(
            "ca.vertcat(x, u)",
            "ca.fmax(x, 0)",
            "ca.if_else(x > 0, x, u)",
            "ca.cross(x, x[::-1])",
            "ca.sum1(x)",
        ),
        *("p[0] * ca.vertcat(x[0], u[0])", "ca.vertcat(x[0], u[0]) / p[0]", "x + ca.vertcat(1, u, x[0])"),
        *("ca.sin(x) * x", "x[0] * ca.DM([1, 2])", "M @ ca.cos(x)", "ca.mtimes(M, x) + u", "ca.diag(x) @ x"),
        *("[ca.norm_2(x) + u[0], x[1] * ca.exp(x[0])]", "ca.fmax(ca.sqrt(x), 0.5)", "ca.solve(ca.DM(M), x)"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_casadis_functions_take_whole_vectors(formula):
    assert_as_numpy(function_of(formula))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("ca.interpolant('t', 'linear', [[0, 1]], 1)(x[0], x[:2])", "constant values"),
        ("ca.erfinv(x[0])", "erfinv.*instead"),
        ("special.erfc(x)", r"1 - erf\(x\) instead"),
        ("special.gamma(x)", "gamma.*instead"),
        ("square(x)", "plain Python function"),
        ("np.sqrt(x, where=x > 0)", "no `out=`"),
        ("np.add(x, x, signature='dd->d')", "option `signature`"),
        ("np.sort(x, order='a')", "option `order`"),
        ("np.max(x, where=x > 0)", "initial"),
        ("np.interp(x, [2, 1], [0, 1])", "increasing"),
        ("np.interp(x, [1, 2], [0, np.nan])", "NaN"),
        ("np.interp(x, [1, 2], [0, 1, 2])", "one length"),
        ("np.linalg.norm(np.outer(x, x), 2)", "ord=2"),
        ("np.linalg.eigvalsh(np.outer(x, x))", "eigvalsh.*instead"),
        ("x * np.ma.array([1, 2, 3], mask=[0, 1, 0])", "masked"),
        ("np.ma.array([1, 2, 3], mask=[0, 1, 0]) * x", "masked"),
        ("abs(x * np.complex128(1j))", "complex"),
        ("x.astype(np.float16)", "float16"),
        ("~x.astype(int)", "truth values"),
        ("np.diff(x > 0)", "truth values"),
        ("np.where(x > 0)", "positions"),
        ("np.argmax(x)", "depend on a state"),
        ("v = np.full(3, 0); v[0] = x[0]; v", "plain number"),
    ],
)
def test_a_refusal_names_its_cause(formula, message):
    def square(a):
        return a**3

    names = {"square": numba.vectorize(["f8(f8)"])(square).ufunc} if "square" in formula else {}
    with pytest.raises(TraceError, match=message):
        Trace(function_of(formula, **names))


def two_faced(differs):
    """A function whose trace is wrong where `differs` says, as it would be with a gap in the tracer."""

    def function(x, u, p):
        value = np.interp(3 * x[0] + u[0], [1000, 1010, 1020, 1030], [0, 2, 1, 5])
        return [value + (x.dtype == float and differs(x, u))]

    return function


@pytest.mark.parametrize(
    "differs",
    [
        lambda x, u: not x.any(),
        lambda x, u: x[1] == 0 and x[0] > 0,
        lambda x, u: 1010 < 3 * x[0] + u[0] < 1019,
        lambda x, u: 1031 < 3 * x[0] + u[0] < 1100,
    ],
)
def test_set_up_looks_at_zero_and_across_tables(differs):
    with pytest.raises(TraceError, match="faithfully"):
        Trace(two_faced(differs))


def test_check_at_looks_where_it_is_told_and_survives_pickling():
    traced = trace_returned("f", two_faced(lambda x, u: x[2] == 77), SIGNATURE, 1)
    traced.check_at([1, 2, 3], [0], [1])
    with pytest.raises(TraceError, match=r"f cannot be traced faithfully: at x=.*77"):
        traced.check_at([1, 2, 77], [0], [1])
    copy = pickle.loads(pickle.dumps(traced))
    copy.check_at([1, 2, 77], [0], [1])
    assert float(copy.function([335, 0, 0], 0, 1)) == pytest.approx(1)


@pytest.mark.parametrize("formula", ["level * x", "np.where(x > level, 0, x)", "x * (1 / (level - 7e4))"])
def test_check_at_lets_globals_change_and_the_function_fail(formula):
    function = function_of(formula, level=9e4)
    traced, x = trace_returned("f", function, SIGNATURE, 3), np.full(3, 8e4)
    before = function(x, None, None)
    function.__globals__["level"] = 7e4
    traced.check_at(x, [0], [1])
    np.testing.assert_allclose(traced.function(x, 0, 1).full().ravel(), before)


def test_a_point_at_which_numpy_overflows_is_no_reason_to_refuse():
    trace = Trace(function_of("np.exp(x - 5) / (1 + np.exp(x))"))
    trace.traced.check_at([712, 0, 0], [0], [1])
    np.testing.assert_allclose(trace.both([712, 0, 0, 0])[:, 0], np.exp(-5))


def test_a_hand_derived_function_counts_truth_values_as_numba_does():
    @numba.njit
    def rhs(x, u, p, out):
        out[0] = (x[0] > 0) + (u[0] > 0)

    nothing = numba.njit(lambda x, u, p, out: None)
    assert sr.Model.from_njit(rhs, nothing, nothing, nx=1, nu=1, dt=None).step([1], [1]) == [2]
