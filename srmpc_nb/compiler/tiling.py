"""Which operations on matrices go to `tiles`, and in what form."""

import math
from typing import Any

from ..kernels.language import INNER, TRIANGLE, WHOLE
from .tree import (
    INT,
    LANES,
    REAL,
    Call,
    Cell,
    Declare,
    Statement,
    Storage,
    Tiled,
    is_constant,
    kind_of,
)
from .views import View

LEAST_TERMS = 32  # below this, plain loops are as quick
LEAST_ROW = 6
LARGEST_TRIANGLE = 32  # each of its rows is code of its own


def _corner(view: View) -> Cell:
    return Cell(view.storage, view.origin)


def _is_contiguous(view: View) -> bool:
    """Along its rows."""
    return not view.storage.staged and view.axes[-1] == len(view.storage.shape) - 1


def _in_rows(B: View, block: list[Statement]) -> View:
    copy = View.of(Storage("rows", B.shape, REAL, "local", padded=True))
    shape = Tiled(B.shape[0], B.shape[1], 0, False, WHOLE, (copy.axes, B.axes))
    block += [Declare(copy.storage, cleared=False), Call(None, shape, (_corner(copy), _corner(B), 1.0, 0))]
    return copy


def _can_address(view: View) -> bool:
    if view.storage.home in ("buffer", "table") or view.storage.kind == INT or view.ndim > 2:
        return False
    last = len(view.storage.shape) - 1
    upright = view.axes == (last - 1, last) and is_constant(view.origin[-2])
    return upright or not view.storage.triangular


def _move_pays(out: View, A: View, part: int) -> bool:
    if (out.storage.triangular or A.storage.triangular) and part == WHOLE:
        return False
    if out.storage is A.storage or not all(map(is_constant, A.shape)):
        return False
    if _corner(out).kind == LANES:
        return out.ndim == 2 and math.prod(out.shape) >= LEAST_TERMS
    in_rows = _is_contiguous(out) or _is_contiguous(A)
    return in_rows and out.shape[-1] >= LEAST_ROW and (part != TRIANGLE or out.shape[0] <= LARGEST_TRIANGLE)


def _product_pays(out: View, A: View, B: View, part: int) -> bool:
    if any(view.storage.triangular for view in (out, A, B)) or (
        part != WHOLE and out.storage.home != "local"
    ):
        return False
    sums_rows = out.ndim == 1 and _is_contiguous(A.T) and out.shape[0] >= LEAST_ROW and A.shape[1] != 0
    if sums_rows or not is_constant(A.shape[1]):
        return sums_rows
    in_rows = _corner(out).kind == LANES or B.ndim == 2 or _is_contiguous(A) or _is_contiguous(A.T)
    return in_rows and math.prod(out.shape) * B.shape[0] >= LEAST_TERMS


def _inner_product(out: View, scale: Any, A: View, B: View, adds: bool) -> list[Statement]:
    if not all(map(is_constant, A.shape)) or A.shape[-1] < LEAST_ROW or _corner(out).kind == LANES:
        return []
    if not all(_is_contiguous(view) and not view.storage.triangular for view in (A, B)):
        return []
    *_, rows, columns = 1, *A.shape
    axes = out.axes, *((view.axes[0], view.axes[-1]) for view in (A, B))
    return [Call(None, Tiled(rows, columns, 0, adds, INNER, axes), (*map(_corner, (out, A, B)), scale, 0))]


def tiled(out: View, scale: Any, A: View, B: View | None, adds: bool, part: int) -> list[Statement]:
    """The statements, or none where tiles would not pay."""
    factors, block = [A] if B is None else [A, B], list[Statement]()
    if not all(map(_can_address, [out, *factors])) or kind_of(scale) == LANES:
        return []
    if B is not None and part == INNER:
        return _inner_product(out, scale, A, B, adds)
    if (
        not all(map(is_constant, (*out.shape, A.shape[0])))
        or A.shape[0] < out.shape[0]
        or not (_move_pays(out, A, part) if B is None else _product_pays(out, A, B, part))
    ):
        return []
    if _corner(out).kind != LANES:
        if any(_corner(factor).kind == LANES for factor in factors):
            return []
        if B is not None and B.ndim == 2 and B.shape[1] > 1 and not _is_contiguous(B):
            factors[1] = _in_rows(B, block)
    rows, columns, *_ = *out.shape, 1
    views, depth = (out, *factors), 0 if B is None else A.shape[1]
    shape = Tiled(rows, columns, depth if is_constant(depth) else 0, adds, part, tuple(v.axes for v in views))
    return [*block, Call(None, shape, (*map(_corner, views), scale, depth))]
