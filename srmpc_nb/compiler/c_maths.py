"""The functions of C99's math.h that avr-libc lacks, from those that it has.

They hold no fitted coefficients, so they serve in either precision. `$f` ends a constant or a function of
math.h, and `$digits` is the number of bits in a significand.
"""

from collections.abc import Collection

# Each comes after those that it calls.
_BODIES = {
    "expm1": """
    const $real grown = exp$f(x);
    if (!(fabs$f(x) < 1)) return grown - 1;
    return grown == 1 ? x : (grown - 1) * (x / log$f(grown)); /* the quotient undoes the rounding */""",
    "log1p": """
    const $real sum = 1 + x;
    if (!(fabs$f(x) < 1)) return log$f(sum);
    return sum == 1 ? x : log$f(sum) * (x / (sum - 1)); /* the quotient undoes the rounding */""",
    "asinh": """
    const $real a = fabs$f(x);
    if (a > 1e9$f) return copysign$f(log$f(a) + log$f(2), x);
    return copysign$f(log1p$f(a + a * a / (1 + sqrt$f(1 + a * a))), x);""",
    "acosh": """
    if (x > 1e9$f) return log$f(x) + log$f(2);
    return x < 1 ? NAN : log1p$f(x - 1 + sqrt$f((x - 1) * (x + 1)));""",
    "atanh": """
    const $real a = fabs$f(x);
    return copysign$f(log1p$f(2 * a / (1 - a)) / 2, x);""",
    "erf": """
    if (!(fabs$f(x) < 1)) return copysign$f(1 - srmpc_tail(fabs$f(x)), x);
    $real sum = 1; /* Taylor's series, from its last term */
    for (int n = $digits / 3 + 2; n > 0; n--) sum = 1 - sum * x * x * (2 * n - 1) / (n * (2 * n + 1));
    return 1.1283791670955126$f * x * sum;""",
    "erfc": """
    return x >= 1 ? srmpc_tail(x) : 1 - erf$f(x);""",
}
_TAIL = """\
/* erfc from 1 on, by the even part of Laplace's continued fraction. Its error is about exp(-4 x sqrt(n)). */
static $real srmpc_tail($real x)
{
    if (!(x < 28)) return x > 0 ? 0 : x;
    const $real square = x * x;
    $real rest = 0;
    for (int n = 4 + (int)($digits * $digits / (28 * square)); n > 0; n--) {
        rest = ($real)n * (4 * n - 2) / (2 * square + (4 * n + 1) - rest);
    }
    return 1.1283791670955126$f * x / (2 * square + 1 - rest) * exp$f(-square);
}"""


def missing_maths(called: Collection[str]) -> str:
    """The template of those among `called` that AVR lacks. Everywhere else the library's own are used."""
    needed = set(called)
    for name, body in reversed(_BODIES.items()):
        if name in needed:
            needed |= {other for other in _BODIES if f"{other}$f(" in body}
    functions = [
        f"static $real srmpc_{name}($real x)\n{{{body}\n}}\n#undef {name}$f\n#define {name}$f srmpc_{name}"
        for name, body in _BODIES.items()
        if name in needed
    ]
    if not functions:
        return ""
    lines = ["#ifdef __AVR__ /* its library lacks these */", *[_TAIL] * ("erf" in needed), *functions]
    return "\n".join([*lines, "#endif\n"])
