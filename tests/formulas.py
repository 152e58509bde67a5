"""All that the tracer accepts, as formulas in the vectors `a`, `b` and `c` that give a vector of three."""

_OF_ONE = """sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1 log log2
log10 log1p sqrt cbrt square reciprocal negative positive conjugate absolute fabs sign floor ceil trunc rint
deg2rad radians rad2deg degrees"""
_OF_TWO = """add subtract multiply divide power float_power remainder fmod floor_divide minimum maximum fmin
fmax hypot arctan2 heaviside logaddexp logaddexp2"""
_COMPARISONS = "less less_equal greater greater_equal equal not_equal logical_and logical_or logical_xor"
_REDUCTIONS = "sum prod max min mean var std nansum nanprod nanmax nanmin nanmean nanvar nanstd ptp median"

ELEMENTARY = [
    *(f"np.{name}(a)" for name in _OF_ONE.split()),
    *(f"np.{name}(a, b)" for name in _OF_TWO.split()),
    *(f"np.{name}(a, b) * c" for name in _COMPARISONS.split()),
    *(f"np.{name}(a) + b" for name in ("isnan", "isinf", "isfinite", "logical_not", "isposinf", "isneginf")),
    *(f"special.{name}(a)" for name in ("expit", "log_expit", "logit", "erf", "exprel", "exp10", "softmax")),
    *(f"special.{name}(a, b)" for name in ("xlogy", "xlog1py")),
    *(f"a {operator} b" for operator in ("+", "-", "*", "/", "%", "//", "**")),
    *(f"a ** {power}" for power in (0, 2, 3, -1, -2, 0.5, 1.5, -0.5, "p[0]")),
    "2.5 ** a",
    "a % 0.1",
    "7 % a",
    "np.copysign(a, np.nan_to_num(b) + 0.25)",
    "np.divmod(a, b)[0] + np.modf(c)[0]",
    "np.sinc(a)",
    "np.round(a, 1) + np.round(10 * b, -1) + c.round()",
    "special.log_softmax(a) + special.logsumexp(b, b=[1, 2, 3])",
]

GUARDS = [
    "np.where(a > b, c, a)",
    "np.where(a, b, c)",
    "np.where(a != a, b, a)",
    "np.where(a * a >= 0, b, c)",
    "np.select([a < 0, b < 1], [b, c], 2)",
    "np.nan_to_num(a / b, posinf=3, neginf=-4)",
    "np.nan_to_num(np.log(a), nan=2, neginf=-9)",
    "np.nan_to_num(np.maximum(0.5, np.sqrt(a)), nan=-1)",
    "np.nan_to_num(np.sign(np.log(a)), nan=3)",
    "np.nan_to_num(np.array([a[0] / b[0], b[1], c[2]]), posinf=1, neginf=2)",
    "np.nan_to_num(2 * (a * b / a), nan=5) + np.fmin(c / c, 3)",
    "np.fmin(np.log(a), b)",
    "np.minimum(b, np.log(a))",
    "np.divide(a, b, out=np.zeros_like(a), where=b != 0)",
    "np.log(a, out=np.full(3, -2.0), where=a > 0)",
    "np.sqrt(a, b.copy(), where=[True, False, True])",
    "np.multiply(a, b, out=np.ones(3), dtype=float, casting='unsafe', order='C')",
    "np.divide(a[0], b[0], out=np.ones_like(a[0]), where=b[0] != 0) * c",
    "np.clip(a, b, c)",
    "np.clip(a, None, 1, out=b.copy(), where=c > 0)",
    "a.clip(min=-0.5) + b[0].clip(0, 1)",
    "np.isclose(a, b, atol=0.3) * c",
]

TRUTHS = [
    "((a > 0) + (b > 0)) * c",
    "((a > 0) * (b > 0) + (c > 0)) * c",
    "((a > 0) & ~(b > 0) | (c > 1) ^ (a < b)) * c",
    "(a > 0).astype(float) + (b > 0)",
    "(a > 0).astype(int) + (b > 0).astype(np.uint8)",
    "np.add(a > 0, b > 0, dtype=float)",
    "np.array([a[0] > 0, a[1] > 0, 2.0]) + (b > 0)",
    "np.array(a > 0, dtype=float) + (b > 0)",
    "np.nan_to_num(a).clip(-99, 99).astype(int) + b.astype(bool) * c",
    "np.asarray(np.fmin(abs(a), 99), dtype=int) * b",
    "np.sum(a > 0) * b + sum(c > 0) + np.mean(b > 0) + np.cumsum(a > 0)",
    "np.average(a > 0) * b + np.trace(np.outer(b, c) > 0)",
    "((a > 0) @ (b > 0)) * c",
    "np.any(a > 1) * b + (c > 0).all() + np.count_nonzero(a)",
]

ARRAYS = [
    *(f"np.{name}(a) * b" for name in _REDUCTIONS.split()),
    *(f"np.{name}([a, b, c], 0)" for name in _REDUCTIONS.split()),
    *(f"np.{name}(np.stack([a, b]), axis=(0, -1), keepdims=True)[0] + c" for name in _REDUCTIONS.split()),
    *(f"a.{name}(where=b > 0) + c" for name in ("sum", "prod", "mean", "var", "any", "all")),
    *(f"np.{name}(a, initial=0.5, where=b > 0) + c" for name in ("sum", "prod", "max", "min")),
    *(f"np.{name}(a)" for name in ("cumsum", "cumprod", "nancumsum", "nancumprod", "sort", "flip")),
    *(f"np.linalg.norm(a, {order}) * b" for order in (None, 0, 1, 2, 3, "np.inf", "-np.inf")),
    *(f"np.linalg.norm(np.stack([a, b]), {order}) * c" for order in (None, "'fro'", 1, -1, "np.inf")),
    "np.linalg.norm([a, b], axis=0, keepdims=True)[0]",
    "np.sum([a, b], 0, float, np.zeros(3))",
    "a.std(ddof=1) + np.sum(np.fmin(abs(b), 99), dtype=int) + c",
    "np.subtract.reduce([a, b, c])",
    "np.maximum.accumulate(a)",
    "np.add.reduceat(np.concatenate([a, b]), [0, 2, 3])",
    "np.subtract.outer(a, b)[1]",
    "np.average([a, b], axis=0, weights=[1, 3])",
    "np.diff(a, prepend=b[0]) + np.roll(c, 1)",
    "np.cross(a, b)",
    "np.convolve(a, b, 'same')",
    "np.polyval([0.5, -1, 2], a)",
    "np.einsum('ij,j->i', M, a, optimize=True)",
    "np.kron(a, b)[::4] + np.trace(np.outer(a, c)) + np.diag(np.outer(b, c))",
    "M @ a + b @ M + M.dot(c) + a.dot(b)",
    "np.dot(M, a, out=np.zeros(3))",
    "np.linalg.solve(M + np.diag(np.tanh(a)), b)",
    "np.linalg.inv(M + np.diag(np.sin(a)))[1] * np.linalg.det(M + np.diag(np.cos(b)))",
    "np.linalg.matrix_power(M + np.diag(np.sin(a)), -2)[0]",
    "np.array([900, 500, 100], np.uint16) - 300 * a",
    "np.float32(0.5) * a + np.arange(3, dtype=np.int8) * b",
    "np.ma.array([1.0, 2, 3]) * a + b * np.ma.array([2, 1, 0])",
    *(f"sparse.{kind}(M) @ a + b @ sparse.{kind}(M)" for kind in ("csr_matrix", "csc_array", "coo_matrix")),
    "sparse.csc_matrix(M) * a + sparse.dia_matrix(M).dot(b)",
    "(sparse.eye(3) - sparse.csr_matrix(M) / p[0]) @ a",
    "(p[0] * sparse.csr_matrix(M)) * a + (sparse.csr_array(M) * b[0]) @ c",
]

TABLES = [
    "np.interp(a, [-1, 0, 2], [1, 3, -2])",
    "np.interp(a, np.array([0, 1, 3], np.uint8), np.array([200, 90, 10], np.uint8))",
    "np.interp(a, [0, 1], [1, 3], left=b[0], right=-7)",
    "np.interp(a, [0, 1], [1, 3], -1, 5)",
    "np.interp(a, [1, 0.5, 4], [1, 3, 0], period=2.5)",
    "np.interp(a, [0, 0, 1, 1, 2, 2], [4, 1, 2, -3, 5, 7])",
    "np.interp(a, [1], [2], right=0)",
    "np.interp(a, [-1, 0.5, 2], np.tanh(np.nan_to_num(b)))",
    "np.interp(a, np.array([-1, 0, 1]) + p[0], [0, 2, 1])",
    "np.interp(x=a, xp=(0, 2), fp=range(2))",
]

SIGMOIDS = [
    "1 / (1 + np.exp(-30 * a))",
    "np.exp(a) / (2 + b * b * np.exp(a)) ** 2",
    "np.log(1 + np.exp(20 * a))",
    "np.log1p(b * b * np.exp(25 * a))",
    "np.log(np.exp(a) + np.exp(b) + np.exp(c))",
    "b / np.cosh(a) + c / np.sinh(a)",
    "b / np.expm1(a)",
    "np.exp(-2 / a)",
    "1 / (1 + (b / a) ** 2)",
    "1 / (1 + abs(a) ** -p[0])",
    "1 / (1 / a + 1 / b)",
    "np.arctan(b / a)",
    "np.sign(a - b) * np.sqrt(abs(a - b))",
    "np.where(a > 0, np.sqrt(abs(a)), -b * np.sqrt(abs(a)))",
]

FORMULAS = [*ELEMENTARY, *GUARDS, *TRUTHS, *ARRAYS, *TABLES, *SIGMOIDS]
