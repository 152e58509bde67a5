"""Compile a specialisation with `@njit`, or load it from the cache."""

import logging
import math
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ..kernels import plan, step
from ..kernels.dynamics import integrator
from . import cache, intrinsics
from .layout import Layout
from .python_source import PythonPrinter
from .specialise import Specialiser
from .tree import BOOL, INT, REAL, Kernel

logger = logging.getLogger("srmpc_nb")

_ROOTS: tuple[Callable[..., Any], ...] = (
    step.prepare,
    step.feedback,
    step.feedback_state,
    step.resume,
    plan.roll_out,
)
_OPTIONS = {
    "_nrt": False,  # an allocation is then a compile error
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},  # all of fastmath would delete the checks for NaN
    "boundscheck": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_RESULTS = {None: types.none, BOOL: types.boolean, INT: types.int64, REAL: types.float64}


@dataclass(frozen=True)
class Compiled:
    """`enter(address, kernels[name], argument)` runs a kernel on the workspace at that address."""

    enter: Callable[[int, int, int], int]
    kernels: dict[str, int]
    words: int  # the record and the local arrays behind it
    results: tuple[Any, ...]  # keeps the machine code alive


_loaded: dict[Layout, Compiled] = {}
_lock = threading.Lock()


def compiled(layout: Layout) -> Compiled:
    with _lock:
        if layout not in _loaded:
            _loaded[layout] = _load_or_compile(layout)
        return _loaded[layout]


def _load_or_compile(layout: Layout) -> Compiled:
    context = cpu_target.target_context
    key = cache.key_for(layout, numba.__version__, llvmlite.__version__, context.codegen().magic_tuple())
    # Symbols are named after the module, so two specialisations can never call each other's code.
    module = sys.modules[f"srmpc_nb_{key}"] = ModuleType(f"srmpc_nb_{key}")
    stored = cache.read(key)
    if stored is None:
        part = "controller" if layout.capacity > 1 else "model's own step"
        logger.info("Compiling the %s. This happens once, and %s keeps it.", part, cache.cache_folder())
        names, words, results, source = _compile(layout, module)
        cache.write(key, serialize.dumps((names, words, [result._reduce() for result in results])), source)
    else:
        names, words, reduced = pickle.loads(stored)
        with global_compiler_lock:
            results = [CompileResult._rebuild(context, *parts) for parts in reduced]
    return Compiled(results[-1].entry_point, {name: i for i, name in enumerate(names)}, words, tuple(results))


def unroll_limit(layout: Layout) -> int:
    """Unrolled code is faster, but Numba takes milliseconds for each statement, so big models keep loops."""
    return 320 if layout.simd and layout.constants["nw"] <= 8 else 0


def _compile(layout: Layout, module: ModuleType) -> tuple[list[str], int, list[Any], str]:
    specialiser = Specialiser(
        layout.workspace(layout.capacity), simd=layout.simd, unroll=unroll_limit(layout)
    )
    for root in _ROOTS if layout.capacity > 1 else (integrator.integrate,):
        specialiser.kernel(root)
    kernels = list(specialiser.kernels.values())
    printer = PythonPrinter(layout)
    source = "\n\n".join([*map(printer.function, kernels), _entry_source(kernels, printer.fields["result"])])

    scope = vars(module)
    scope |= {name: value for name, value in vars(intrinsics).items() if not name.startswith("_")}
    scope |= {f"c_{name}": intrinsics.libm(name, arity) for name, arity in printer.libm.items()}
    scope |= {**printer.tables, "INF": math.inf, "NAN": math.nan, "int64": numba.int64}
    exec(compile(source, f"<{module.__name__}>", "exec"), scope)
    results = []
    for kernel in kernels:
        signature = _RESULTS[kernel.returns](types.CPointer(types.float64), types.int64)
        results.append(_njit(scope[kernel.name], signature, no_cpython_wrapper=True))
        scope[kernel.name] = intrinsics.by_name(results[-1])
    results.append(_njit(scope["enter"], types.int64(types.int64, types.int64, types.int64)))
    return [kernel.name for kernel in kernels], printer.words, results, source


def _njit(function: Any, signature: Any, **options: bool) -> Any:
    (result,) = numba.njit(signature, **_OPTIONS, **options)(function).overloads.values()
    return result


def _entry_source(kernels: list[Kernel], result_at: int) -> str:
    lines = ["def enter(address, kernel, argument):", "    w = reals_at(address)"]
    for index, kernel in enumerate(kernels):
        form = {None: "{}", REAL: f"w[{result_at}] = {{}}"}.get(kernel.returns, "return int64({})")
        lines += [f"    if kernel == {index}:", "        " + form.format(f"{kernel.name}(w, argument)")]
    return "\n".join([*lines, "    return 0", ""])
