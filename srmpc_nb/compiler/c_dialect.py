"""How printed C writes its numbers, its constant arrays and its helpers, in either precision."""

import math
from string import Template
from typing import Any, NamedTuple

import numpy as np

from .tree import REAL, Storage

WHOLE = "int32_t"  # kernels count on 32 bits, and an `int` may have 16

HELPERS = {
    "smaller": "static $real smaller($real a, $real b) { return b < a ? b : a; }",
    "larger": "static $real larger($real a, $real b) { return b > a ? b : a; }",
    "smaller_int": "static $whole smaller_int($whole a, $whole b) { return b < a ? b : a; }",
    "larger_int": "static $whole larger_int($whole a, $whole b) { return b > a ? b : a; }",
    "abs_int": "static $whole abs_int($whole a) { return a < 0 ? -a : a; }",
    # C rounds a quotient towards 0, and Python down.
    "floor_div_int": "static $whole floor_div_int($whole a, $whole b) "
    "{ return a / b - (a % b != 0 && (a < 0) != (b < 0)); }",
    "floor_mod_int": "static $whole floor_mod_int($whole a, $whole b) "
    "{ return a % b + (a % b != 0 && (a < 0) != (b < 0) ? b : 0); }",
    # These read the bits, since a compiler that assumes away NaN deletes a comparison.
    "is_nan": "static int is_nan($real a) "
    "{ union { $real real; $bits bits; } as = {a}; return ($bits)(as.bits << 1) > $infinity << 1; }",
    "is_finite": "static int is_finite($real a) "
    "{ union { $real real; $bits bits; } as = {a}; return (as.bits & $infinity) != $infinity; }",
}


class Dialect(NamedTuple):
    """How real numbers are written."""

    real: str
    suffix: str  # of its constants, and of its functions in math.h
    limits: str  # how its macros in float.h start
    dtype: np.dtype[Any]

    def type_of(self, kind: str | None) -> str:
        return "void" if kind is None else self.real if kind == REAL else WHOLE

    def filled(self, template: str) -> str:
        size = self.dtype.itemsize
        infinity = np.array(np.inf, self.dtype).view(f"u{size}").item()
        return Template(template).substitute(
            real=self.real,
            whole=WHOLE,
            bits=f"uint{8 * size}_t",
            infinity=f"0x{infinity:X}u",
            f=self.suffix,
            digits=np.finfo(self.dtype).nmant + 1,
        )

    def number(self, value: Any) -> str:
        """One that is out of range becomes the nearest that is not."""
        if not isinstance(value, float | np.floating):
            return str(int(value))
        if not math.isfinite(value):
            return repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")
        most = float(np.finfo(self.dtype).max)
        return str(self.dtype.type(min(max(float(value), -most), most))) + self.suffix

    def entry(self, value: Any) -> str:
        """A number in a static initialiser."""
        return "SRMPC_NAN" if math.isnan(value) else self.number(value)

    def initialiser(self, values: Any, indent: str = "") -> str:
        if np.ndim(values) == 0:
            return self.entry(values[()])
        if np.ndim(values) == 1:
            return "{" + (", ".join(map(self.entry, values)) or "0") + "}"
        inner = indent + "    "
        rows = values if len(values) else np.zeros((1, *values.shape[1:]), values.dtype)
        return "{\n" + "".join(f"{inner}{self.initialiser(row, inner)},\n" for row in rows) + indent + "}"

    def declaration(self, name: str, storage: Storage) -> str:
        lengths = "".join(f"[{max(length, 1)}]" for length in storage.stored_shape)
        return f"{self.type_of(storage.kind)} {name}{lengths}"

    def constant(self, name: str, storage: Storage, values: Any, indent: str = "") -> str:
        """Only the macros of `c_constants` can read it."""
        declaration = self.declaration(name, storage)
        return f"static const {declaration} SRMPC_IN_FLASH = {self.initialiser(values, indent)};"


DOUBLE = Dialect("double", "", "DBL", np.dtype(np.float64))
SINGLE = Dialect("float", "f", "FLT", np.dtype(np.float32))
