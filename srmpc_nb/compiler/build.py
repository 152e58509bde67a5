"""Compile kernels with `@njit`, or load them from the cache.

Each kernel is cached under its own printed text, so a changed equation compiles only the kernels that hold
it. A program's list of kernels is cached too, which spares a warm start the specialiser.
"""

import functools
import logging
import math
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numba
from numba import types
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from . import cache, intrinsics, pipeline, tiles
from .intrinsics import POINTER
from .python_source import PythonPrinter
from .tree import REAL, Kernel

logger = logging.getLogger("srmpc_nb")

_ENTER = """def enter(kernel, record, stack, argument):
    return whole_kernel(kernel, reals_at(record), reals_at(stack), argument)
"""


class Listing(NamedTuple):
    keys: dict[str, str]  # each kernel's entry in the cache
    stack_words: int  # for the local arrays of the deepest chain of calls


@dataclass(frozen=True)
class Program:
    """`enter(addresses[name], record, stack, argument)` runs a kernel that returns no real number."""

    enter: Callable[[int, int, int, int], int]
    addresses: dict[str, int]
    stack_words: int


_loaded: dict[str, tuple[Any, Any]] = {}  # for each key, what calls the code and what keeps it alive


def cached_program(name: object, build: Callable[[], Listing]) -> Program:
    """`name` must change with all that `build` depends on, but for the compiler."""
    with global_compiler_lock:
        key = cache.key_for(name, pipeline.fingerprint())
        stored = cache.read(key)
        listing = Listing(*pickle.loads(stored)) if stored else None
        if listing is None or not all(map(_load, listing.keys.values())):
            with pipeline.compiling():
                listing = build()
            cache.write(key, pickle.dumps(tuple(listing)))
        return linked(listing)


def linked(listing: Listing) -> Program:
    return Program(
        _enter(), {name: _loaded[key][0] for name, key in listing.keys.items()}, listing.stack_words
    )


def compile_kernels(
    kernels: Mapping[str, Kernel], fields: Mapping[str, int], slots: Mapping[str, int]
) -> Listing:
    """Callees come before their callers. Call it inside `pipeline.compiling`."""
    keys: dict[str, str] = {}
    depths: dict[str, int] = {}
    announced = False
    for name, kernel in kernels.items():
        printed = PythonPrinter(kernel, fields, slots, kernels)
        tables = {table: content.tolist() for table, content in printed.tables.items()}
        key = keys[name] = cache.key_for(printed.source, tables, pipeline.fingerprint())
        depths[name] = max([printed.words, *(top + depths[callee] for callee, top in printed.calls)])
        if not _load(key):
            if not announced:
                logger.info(
                    "Compiling kernels. The cache that keeps them is %s.", cache.cache_folder() or "off"
                )
                announced = True
            _compile(key, kernel, printed)
    return Listing(keys, max(depths.values()))


def _module(key: str) -> dict[str, Any]:
    """Symbols are named after the module, so no two kernels can clash."""
    module = sys.modules[f"srmpc_nb_{key}"] = ModuleType(f"srmpc_nb_{key}")
    scope = vars(module)
    scope |= {name: value for name, value in vars(intrinsics).items() if not name.startswith("_")}
    return scope


def _function(source: str, scope: dict[str, Any]) -> Any:
    defined: dict[str, Any] = {}  # apart, so that a kernel's name hides no intrinsic
    exec(compile(source, f"<{scope['__name__']}>", "exec"), scope, defined)
    return defined.popitem()[1]


def _compile(key: str, kernel: Kernel, printed: PythonPrinter) -> None:
    scope = _module(key)
    scope |= {f"c_{name}": intrinsics.libm(name, arity) for name, arity in printed.libm.items()}
    scope |= {name: tiles.intrinsic_for(*form) for name, form in printed.tiled.items()}
    scope |= {**printed.tables, "INF": math.inf, "NAN": math.nan, "int64": numba.int64}
    returns = types.float64 if kernel.returns == REAL else types.int64
    result = pipeline.njit(_function(printed.source, scope), returns(POINTER, POINTER, types.int64))
    library, symbol = result.library, result.fndesc.llvm_func_name
    _loaded[key] = library.get_pointer_to_function(symbol), library
    cache.write(key, pickle.dumps((symbol, library.serialize_using_object_code())), printed.source)


def _load(key: str) -> bool:
    if key not in _loaded and (stored := cache.read(key)):
        symbol, code = pickle.loads(stored)
        library = cpu_target.target_context.codegen().unserialize_library(code)
        _loaded[key] = library.get_pointer_to_function(symbol), library
    return key in _loaded


@functools.cache
def _enter() -> Any:
    """The one way in from Python."""
    key = cache.key_for(_ENTER, pipeline.fingerprint())
    scope, stored = _module(key), cache.read(key)
    if stored:
        result = CompileResult._rebuild(cpu_target.target_context, *pickle.loads(stored))
    else:
        with pipeline.compiling():
            result = pipeline.njit(_function(_ENTER, scope), types.int64(*[types.int64] * 4), for_python=True)
        cache.write(key, serialize.dumps(result._reduce()))
    _loaded[key] = result.entry_point, result
    return result.entry_point
