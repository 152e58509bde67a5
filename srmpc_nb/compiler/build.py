"""Compile kernels with `@njit`, or load them from the cache.

Each kernel is cached under its own listing, so a changed equation compiles only the kernels that hold it. A
program's contents are cached too, which spares a warm start the specialiser.
"""

import ctypes
import functools
import logging
import pickle
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from numba import types
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from . import cache, data, pipeline
from .assembly import DOUBLE, Builder
from .instructions import call_kernel
from .listing import Listing
from .lowering import lower, words_of
from .progress import shown
from .tree import REAL, Call, Declare, If, Kernel, Loop, Statement, in_whole_blocks
from .vectors import registers

logger = logging.getLogger("srmpc_nb")

MOST_INTEGERS = 7  # that a call with no allocation passes. A kernel ignores those that it does not take
_POINTER = types.CPointer(types.float64)


class Contents(NamedTuple):
    keys: dict[str, str]  # each kernel's entry in the cache
    reals: dict[str, tuple[bool, ...]]  # which of its result and its scalars are reals, and not integers
    places: dict[str, int]  # of the fields in the record
    record_words: int
    stack_words: int  # for the local arrays of the deepest chain of calls
    data: dict[str, Any]  # the tables outside the code, by their symbols


_loaded: dict[str, tuple[Any, Any]] = {}  # for each key, what calls the code and what keeps it alive


class Program:
    def __init__(self, contents: Contents) -> None:
        _, self._reals, self.places, self.record_words, self.stack_words, _ = contents
        self.addresses = {name: _loaded[key][0] for name, key in contents.keys.items()}
        self._functions: dict[str, Any] = {}

    def bound(self, kernel: str, record: int, stack: int, *integers: int) -> Callable[[], int]:
        """A call that allocates nothing, of a kernel that takes these integers and returns no real."""
        count = 1 if len(integers) <= 1 else MOST_INTEGERS
        padding = [0] * (count - len(integers))
        return functools.partial(_enter(count), self.addresses[kernel], record, stack, *integers, *padding)

    def open(self, kernel: str, record: int, stack: int, *integers: int) -> Callable[..., int]:
        """The same, where the call gives the rest. In all they are `MOST_INTEGERS`, used or not."""
        return functools.partial(_enter(MOST_INTEGERS), self.addresses[kernel], record, stack, *integers)

    def run(self, kernel: str, record: int, stack: int, *scalars: float) -> Any:
        returned = (ctypes.c_double if self._reals[kernel][0] else ctypes.c_int64)()
        self._function(kernel)(ctypes.byref(returned), None, record, stack, *scalars)
        return returned.value

    def _function(self, kernel: str) -> Any:
        if kernel not in self._functions:
            kinds = (ctypes.c_double if real else ctypes.c_int64 for real in self._reals[kernel][1:])
            signature = ctypes.PYFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4, *kinds)
            self._functions[kernel] = signature(self.addresses[kernel])
        return self._functions[kernel]


def cached_program(name: object, build: Callable[[], Contents]) -> Program:
    """`name` must change with all that `build` depends on, but for the compiler."""
    with global_compiler_lock:
        key = cache.key_for(name, pipeline.fingerprint())
        stored = cache.read(key)
        contents = Contents(*pickle.loads(stored)) if stored else None
        data.link(contents.data if contents else {})
        if contents is None or not all(map(_load, contents.keys.values())):
            with pipeline.compiling():
                contents = build()
            cache.write(key, pickle.dumps(tuple(contents)))
        return Program(contents)


def compile_kernels(
    kernels: Mapping[str, Kernel],
    places: dict[str, int],
    words: int,
    slots: Mapping[str, int],
    lanes: int = 0,
) -> Contents:
    """Callees come before their callers. Call it inside `pipeline.compiling`.

    With no `lanes` given, as many run at once as one register holds.
    """
    lanes = lanes or registers().width
    keys: dict[str, str] = {}
    reals: dict[str, tuple[bool, ...]] = {}
    depths: dict[Any, int] = {}
    announced, tables = False, dict[str, Any]()
    for name, kernel in shown(kernels.items(), "Compiling", "kernels"):
        listed = Listing(kernel, places, slots)
        listing, tables = listed.text, tables | listed.data
        data.link(tables)
        key = keys[name] = cache.key_for(listing, lanes, pipeline.fingerprint())
        reals[name] = tuple(kind == REAL for kind in (kernel.returns, *(a.kind for a in kernel.arguments)))
        depths[name] = _stack_words(kernel.body, depths, lanes)
        if not _load(key):
            if not announced:
                logger.info(
                    "Compiling kernels. The cache that keeps them is %s.", cache.cache_folder() or "off"
                )
                announced = True
            result, *scalars = (types.float64 if real else types.int64 for real in reals[name])
            body = functools.partial(lower, kernel, places, slots, lanes)
            compiled = pipeline.njit(name, _module(key), result(_POINTER, _POINTER, *scalars), body)
            library, symbol = compiled.library, compiled.fndesc.llvm_func_name
            _loaded[key] = library.get_pointer_to_function(symbol), library
            cache.write(key, pickle.dumps((symbol, library.serialize_using_object_code())), listing)
    return Contents(keys, reals, places, words, max(depths.values()), tables)


def _stack_words(block: list[Statement], depths: Mapping[Any, int], lanes: int) -> int:
    top = most = 0
    for statement in block:
        match statement:
            case Declare(storage):
                top += in_whole_blocks(words_of(storage, lanes))
            case Call(_, str() as callee):
                most = max(most, top + depths.get(callee, 0))
            case If(_, then, otherwise):
                most = max(
                    most,
                    top + _stack_words(then, depths, lanes),
                    top + _stack_words(otherwise, depths, lanes),
                )
            case Loop(body=body):
                most = max(most, top + _stack_words(body, depths, lanes))
    return max(most, top)


def _module(key: str) -> str:
    """Symbols are named after the module, so no two kernels can clash."""
    name = f"srmpc_nb_{key}"
    sys.modules[name] = ModuleType(name)
    return name


def _load(key: str) -> bool:
    if key not in _loaded and (stored := cache.read(key)):
        symbol, code = pickle.loads(stored)
        library = cpu_target.target_context.codegen().unserialize_library(code)
        _loaded[key] = library.get_pointer_to_function(symbol), library
    return key in _loaded


def _entering(builder: Builder, arguments: list[Any]) -> Any:
    kernel, record, stack, *integers = arguments
    pointers = [builder.cast("inttoptr", address, DOUBLE.pointer()) for address in (record, stack)]
    return call_kernel(builder, kernel, [*pointers, *integers], real=False)


@functools.cache
def _enter(integers: int) -> Any:
    """The way in from Python. It takes the addresses of a kernel, a record and a stack, and the integers."""
    key = cache.key_for("enter", integers, pipeline.fingerprint())
    module, stored = _module(key), cache.read(key)
    if stored:
        result = CompileResult._rebuild(cpu_target.target_context, *pickle.loads(stored))
    else:
        with pipeline.compiling():
            signature = types.int64(*[types.int64] * (3 + integers))
            result = pipeline.njit("enter", module, signature, _entering, for_python=True)
        cache.write(key, serialize.dumps(result._reduce()))
    _loaded[key] = result.entry_point, result
    return result.entry_point
