"""The expressions of `random_kernels`.

A "small" is an integer from 0 to 2, and so an index into any axis whose length is known.
"""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Array:
    text: str
    shape: tuple  # each length is at least 3, or None if it is known only at run time
    writable: bool = True
    staged: bool = False  # whether it may be part of a field that lanes write


@dataclass
class Scope:
    arrays: list
    returns: str | None
    kinds: dict = field(default_factory=dict)
    changing: list = field(default_factory=list)  # the names that may be assigned
    entries: list = field(default_factory=list)  # more reals to read
    jumps: tuple = ()
    depth: int = 0
    wide: bool = False  # reals and truth values may differ between lanes
    in_tuple: bool = False

    @property
    def effects(self):
        return not self.wide

    def add(self, name, kind, changes=True):
        self.kinds[name] = kind
        self.changing += [name] * changes

    def inner(self, **changes):
        copies = {name: getattr(self, name).copy() for name in ("arrays", "kinds", "changing", "entries")}
        return replace(self, **copies, depth=self.depth + 1, **changes)

    def for_lanes(self):
        arrays = [replace(array, writable=False) for array in self.arrays if not array.staged]
        return replace(self.inner(), arrays=arrays, changing=[], entries=[], jumps=(), wide=True)


_FUNCTIONS = [f"{name}({{}})" for name in ("sin", "cos", "atan", "tanh", "asinh", "erf", "erfc")]
_FUNCTIONS += [f"{name}(abs({{}}) + 1)" for name in ("sqrt", "log", "log1p", "acosh")]
_FUNCTIONS += [
    f"{name}(min(max({{}}, -0.75), 0.75))" for name in ("tan", "asin", "acos", "atanh", "sinh", "cosh")
]
_FUNCTIONS += ["exp(min({}, 2))", "expm1(min({}, 2))", "atan2({}, 3)", "hypot({}, 1.5)", "pow(abs({}), 0.5)"]
_COMPARISONS = ["<", "<=", ">", ">=", "==", "!="]


class Expressions:
    def __init__(self, source):
        self.random, self.pick, self.functions = source, source.choice, []

    def chance(self, probability):
        return self.random.random() < probability

    def of(self, kind, scope, depth=2):
        if kind == "vector":
            return self.vector(scope)
        write = {"real": self.real, "int": self.integer, "small": self.small, "bool": self.truth}
        return write[kind](scope, depth)

    def filled(self, forms, scope, depth):
        """One of the forms, with an expression for each of R, I, S, B and C (a condition) after a `$`."""
        first, *rest = self.pick(forms).split("$")
        write = {"R": self.real, "I": self.integer, "S": self.small, "B": self.truth, "C": self.condition}
        return first + "".join(write[piece[0]](scope, depth - 1) + piece[1:] for piece in rest)

    def leaf(self, kinds, others, scope):
        names = [name for name, kind in scope.kinds.items() if kind in kinds]
        return self.pick(names if names and self.chance(0.6) else others)

    def called(self, function, scope, depth):
        return f"{function.name}(ws, {', '.join(self.of(k, scope, depth - 1) for k in function.parameters)})"

    def perhaps_call(self, kind, scope, depth):
        able = [f for f in self.functions if f.returns == kind and (scope.effects or f.style == "pure")]
        return (
            self.called(self.pick(able), scope, depth) if able and depth >= 0 and self.chance(0.1) else None
        )

    def index(self, length, scope, depth):
        if depth < 0 or self.chance(0.4):
            return str(self.pick(range(length)))
        return self.small(scope, depth) if self.chance(0.8) else f"{self.integer(scope, depth)} % {length}"

    def entry(self, array, scope, depth=0):
        indices = [self.index(length, scope, depth) for length in array.shape]
        if len(indices) == 2 and self.chance(0.3):
            return self.pick(["{0}[{1}][{2}]", "{0}.T[{2}, {1}]", "{0}[:, {2}][{1}]"]).format(
                array.text, *indices
            )
        return f"{array.text}[{', '.join(indices)}]"

    def part(self, array, scope):
        length, *rest = array.shape
        if rest and self.chance(0.25):
            return replace(array, text=f"{array.text}.T", shape=array.shape[::-1])
        if rest and length and self.chance(0.7):
            return replace(array, text=f"{array.text}[{self.index(length, scope, 0)}]", shape=tuple(rest))
        if length and self.chance(0.5):
            start = self.pick(range(length - 2))
            stop = start + self.pick([3, 4, 7])
            shape = (min(stop, length) - start, *rest)
            return replace(array, text=f"{array.text}[{start}:{stop}]", shape=shape)
        ends = self.filled(["$S:$S", "$S:5", ":$I % 8", "$I % 8:4", "$S:$S + 2"], scope, 1)
        return replace(array, text=f"{array.text}[{ends}]", shape=(None, *rest))

    def vector(self, scope):
        """A view of three entries, which may be written outside lanes."""
        array = self.pick([a for a in scope.arrays if None not in a.shape and (a.writable or scope.wide)])
        keys = [self.index(length, scope, 0) for length in array.shape]
        axis = self.pick(range(len(keys)))
        start = self.pick(range(array.shape[axis] - 2))
        keys[axis] = f"{start}:{start + 3}"
        return f"{array.text}[{', '.join(keys)}]"

    def small(self, scope, depth):
        if depth <= 0 or self.chance(0.4):
            return self.leaf(["small"], ["0", "1", "2", "ws.p", "ws.at[0]", "ws.at[ws.p]"], scope)
        forms = ["($I % 3)", "ws.at[$S]", "ws.order[$S]", "ws.t[$S, 1]", "ws.t.T[0][$S]", "ws.order[2:][$S]"]
        return self.filled([*forms, "($S if $C else $S)", "min($S, $S)"], scope, depth)

    def integer(self, scope, depth):
        if call := self.perhaps_call("int", scope, depth):
            return call
        if depth <= 0 or self.chance(0.2):
            length = f"len({self.pick(scope.arrays).text})"
            others = ["0", "1", "(-1)", "(-5)", "7", "LIMIT", "ws.nx", "ws.m", "ws.m", "ws.n", "ws.n", length]
            return self.leaf(["int", "small"], others + ["stirred(ws)"] * 2 * scope.effects, scope)
        forms = [f"($I {symbol} $I)" for symbol in "++--*&|"] + ["(-$I)", "(~$I)", "abs($I)", "$S"]
        forms += [f"($I {symbol} {by})" for symbol in ("//", "%") for by in ("3", "-2", "(2 * $I + 1)")]
        forms += ["min($I, $I)", "max($I, $I)", "($I if $C else $I)", "int($I)", "($I, $I)[1]"]
        return self.filled(forms + ["int($R)"] * 2 * (not scope.wide), scope, depth)

    def real(self, scope, depth):
        if call := self.perhaps_call("real", scope, depth):
            return call
        if depth <= 0 or self.chance(0.2):
            array = self.pick(scope.arrays[-3:] if self.chance(0.6) else scope.arrays)
            if self.chance(0.4):
                return f"total({array.text})" if None in array.shape else self.entry(array, scope, depth)
            others = ["0.0", "1.0", "(-1.0)", "2.5", "ws.half", "ws.a", "ws.a", "ws.b", *scope.entries * 3]
            return self.leaf(["real"], others, scope)
        forms = [f"($R {symbol} $R)" for symbol in "+++--*"] + [
            "(-$R)",
            "abs($R)",
            "min($R, $R)",
            "float(max($R, $I))",
        ]
        forms += [form.format(symbol) for symbol in "+-*" for form in ("($I {} $R)", "($R {} $I)")]
        forms += ["($R / 2)", "($R / -0.5)", "($I / 4)", "($I / 1)", "float($I)", "math.fabs($I)"]
        forms += ["($R if $B else $R)"] * 3 + ["rounded($R / (2 * $I + 1))", "float(math.ceil($R))"]
        forms += ["math.fmod($R, 1.5)", "math.copysign($R, 2 * $I + 1)"]
        forms += [f"rounded(math.{self.pick(_FUNCTIONS).format('$R')})"] * 2
        return f"({self.filled(forms, scope, depth)})"

    def truth(self, scope, depth):
        if call := self.perhaps_call("bool", scope, depth):
            return call
        if depth <= 0 and self.chance(0.4):
            return self.leaf(["bool"], ["True", "False", "ws.on", "ws.off", "math.isnan(ws.gap)"], scope)
        symbol = self.pick(_COMPARISONS)
        forms = [f"({a} {symbol} {b})" for a, b in [("$R", "$R"), ("$I", "$I")] * 2 + [("$I", "$R")]]
        if depth > 0:
            forms += ["($B and $B)", "($B or $B)"] * 2 + [
                "($B or $B and $B)",
                "(not $B)",
                "($B if $B else $B)",
            ]
            forms += [f"(not $R {symbol} ws.gap)", "math.isnan($I)", "math.isnan(max(ws.gap, $R))"]
        return self.filled(forms, scope, depth)

    def condition(self, scope, depth=2):
        """One that all lanes agree on."""
        if scope.wide:
            return self.filled([f"($I {symbol} $I)" for symbol in _COMPARISONS], scope, min(depth, 1))
        return self.filled(
            ["$B"] * 5 + ["$I", "$R", "($I and $B)", "($B or $R)"], scope, depth + 1 if depth < 2 else 2
        )
