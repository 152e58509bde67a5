"""The two kernels of `identify`, compiled once."""

import functools
from typing import Any

import numpy as np

from ..compiler import build, sources
from ..compiler.specialise import Specialiser
from ..compiler.tree import WIDTH
from ..kernels.identification import filter_rows, predict_rows


def whole_lanes(count: int) -> int:
    """The length that the last axis of an array of slopes or of filters must have."""
    return -(-count // WIDTH) * WIDTH


def _contents() -> build.Contents:
    specialiser = Specialiser({}, simd=True, unroll=0)
    for kernel in (predict_rows, filter_rows):
        specialiser.kernel(kernel)
    return build.compile_kernels(specialiser.kernels, {}, 0, {})


@functools.cache
def _program() -> build.Program:
    return build.cached_program(("identification", sources.digest("kernels")), _contents)


def run(kernel: Any, sizes: tuple[int, ...], *arrays: Any) -> None:
    """The arrays are contiguous, and of doubles."""
    assert all(array.flags.c_contiguous and array.dtype == np.float64 for array in arrays)
    _program().run(kernel.__name__, 0, 0, *sizes, *(array.ctypes.data for array in arrays))
