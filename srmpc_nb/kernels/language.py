"""The subset of Python in which kernels are written.

Kernels run as they stand, slowly, on NumPy arrays. For speed `srmpc_nb.compiler` specialises their source to
one problem's sizes and compiles it with `@njit`, or prints it as C. What is outside the subset is refused
with its file and line.

- Statements: assignment, `for` over a range or a tuple, `if`, `break`, `continue` and `return`.
- Values: integers, reals and truth values, the fields of the parts that it is given, and views of arrays (an
  index, a slice, `.T`). There is no arithmetic on whole arrays or on truth values, and `//` and `%` take
  integers.
- Calls: `math`, `abs`, `min`, `max`, `int`, `float`, `len`, the functions below, and other kernels.
- A name lasts to the end of the run-time loop or branch that first sets it, unless both branches set it to
  a number. Inside a nested one, a number may be assigned again, with the same kind, but a view may not.

What no compiler can check is the kernel's to keep:

- An index that is known only at run time lies inside its axis, and such an end of a slice is not negative.
  Only `fill` goes above the diagonal of a field that is stored as a triangle. An entry of `empty`, or
  of a field after `discard`, is written before it is read. An integer fits in 32 bits, and is not divided by
  0.
- `a if c else b`, `and` and `or` skip calls as Python does, but may read both sides.
- A factor that is the constant 0 gives 0, even beside NaN, and reals may be rounded otherwise: they may be
  added in another order, and a division may become a product.
"""

import ctypes
import time
from collections.abc import Callable
from typing import Any, NewType, TypeVar

import numpy as np

Array = Any
Pointer = NewType("Pointer", int)  # the address of reals outside the record, or 0 for none
WHOLE, TRIANGLE, MIRRORED, INNER = range(4)  # all of a matrix, its lower triangle, or that on both sides
Decorated = TypeVar("Decorated", bound=Callable[..., Any])


class Part:
    """A named part of the record. Its class declares the constants, fields and other parts that it shows."""


def kernel(function: Decorated) -> Decorated:
    """Compile as a function of its own. It takes parts, and scalars of the kinds that it annotates."""
    function.is_kernel = True  # type: ignore[attr-defined]
    return function


def rare(function: Decorated) -> Decorated:
    """A kernel that takes little of an ordinary step, so that in C it is better small than quick."""
    function.is_rare = True  # type: ignore[attr-defined]
    return kernel(function)


def dormant(function: Decorated) -> Decorated:
    """A rare kernel that most steps never call. Only its smallest loops are worth the time to unroll."""
    function.is_dormant = True  # type: ignore[attr-defined]
    return rare(function)


def inline(function: Decorated) -> Decorated:
    """Expand at every call, so that shapes stay constant. It may return a view, but not early."""
    return function


def empty(*shape: int) -> Array:
    """A local array. Its memory is reserved when compiling, or it lives in registers."""
    return np.full(shape, np.nan)


def zeros(*shape: int) -> Array:
    """A local array, cleared."""
    return np.zeros(shape)


def lanes(start: int, stop: int) -> range:
    """A loop whose rounds are independent, so that several run at once as SIMD lanes.

    The index may be compared, go into `float`, and address the stage axis of a field or the last axis of a
    buffer. The range is widened to whole blocks of lanes, so entries beside it are overwritten. Data may
    select but not branch. A round writes only its own locals and entries, and reads no other round's, except
    in `a[k] = a[k + 1]`. It may also gather into a real from outside, by `+=`, `-=`, `a = min(a, …)` or
    `a = max(a, …)`. Only the rounds inside the range count in that.
    """
    return range(start, stop)


def is_lane(index: int) -> bool:
    """Whether this is the index of a loop whose rounds run at once."""
    return False


def is_known(A: Array) -> bool:
    """Whether its entries are constants, so that its zeros cost nothing where loops are unrolled."""
    return False


def tiled(out: Array, scale: float, A: Array, B: Array | None, adds: bool, part: int) -> bool:
    """Where they are large, set a part of `out` to scale · A B, or add that, in tiles. Whether it did.

    Without B it is scale · A. A product does not overlap its factors, and may spoil the upper triangle.
    For `INNER`, A and B have one shape, and the only entry of `out` gets the sum of their entries' products.
    """
    return False


def unrolled(count: int) -> range:
    """A `range` that is worth unrolling even on a large plant, with the loops inside it, if it is short."""
    return range(count)


def rolled(count: int) -> range:
    """A `range` that is not unrolled, because its body is long."""
    return range(count)


def entry(table: Array, index: float) -> float:
    """Of a constant table, at a whole number that may differ from lane to lane. Beyond an end, that end's."""
    return float(table[int(min(max(0.0, index), len(table) - 1))])


def any_lane(condition: bool) -> bool:
    """Whether the condition holds in any of the lanes that run at once."""
    return condition


def discard(*fields: Any) -> None:
    """At a kernel's start: the contents of these scratch fields, or of those of a part, are of no more use.

    From here to their next use, and from their last use to here, other scratch may have their bytes.
    """


def clock_us() -> float:
    """A monotonic clock in microseconds. Its origin may differ from one half of a step to the next."""
    return time.perf_counter_ns() / 1e3


def buffer(address: int, *shape: int) -> Array:
    """A view of doubles outside the workspace, whose shape is known only at run time."""
    return np.ctypeslib.as_array(ctypes.cast(int(address), ctypes.POINTER(ctypes.c_double)), shape)


def call(address: int, *arguments: Any) -> int:
    """Call a C function that returns `int`. Contiguous arrays go as pointers, integers as `int`."""
    kinds = [ctypes.c_void_p if np.ndim(argument) else ctypes.c_int for argument in arguments]
    values = [argument.ctypes.data if np.ndim(argument) else int(argument) for argument in arguments]
    return int(ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(int(address))(*values))
