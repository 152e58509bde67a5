"""`@njit` for printed kernels, without the work that only hand-written Python needs.

They have no closures, no arrays and no variable of two types. Most of what Numba spends on them would go on
passes that find nothing, on resolving the same operator again and again, and on collecting garbage.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core import compiler, compiler_machinery, config, ir, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_OPTIONS = {
    "_nrt": False,  # an allocation is then a compile error
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},  # all of fastmath would delete the checks for NaN
    "boundscheck": False,
    "no_cfunc_wrapper": True,
}


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PlainTypes(compiler_machinery.FunctionPass):
    """Otherwise each integer constant has a type of its own, and no two calls are alike."""

    _name = "srmpc_plain_types"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(statement.value, ir.Const):
                    statement.value.use_literal_type = False
        return True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _OneOptimisation(compiler_machinery.FunctionPass):
    """A kernel is one function, which Numba would optimise once alone and again as a module."""

    _name = "srmpc_one_optimisation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.flags.noalias = True  # the record and the local arrays never overlap
        state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library._optimize_functions = lambda module: None
        return False


class _Lean(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler_machinery.PassManager("srmpc")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            _PlainTypes,
            typed_passes.NopythonTypeInference,
            typed_passes.AnnotateTypes,
            _OneOptimisation,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step, step.__name__)
        manager.finalize()
        return [manager]


_resolved: dict[Any, Any] = {}


@contextmanager
def compiling() -> Iterator[None]:
    """Numba's lock keeps every other thread from compiling meanwhile, so none sees these changes."""
    resolve = types.BaseFunction.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, context, arguments, keywords)
        key = (function, *arguments)
        if key not in _resolved:
            _resolved[key] = function, resolve(function, context, arguments, keywords)
        # The resolution leaves a note of the implementation on the type that it was asked of.
        first, found = _resolved[key]
        return found if first is function else resolve(function, context, arguments, keywords)

    with global_compiler_lock:
        collecting, disabled = gc.isenabled(), config.DISABLE_JIT
        gc.disable()
        types.BaseFunction.get_call_type, config.DISABLE_JIT = remembered, False
        try:
            yield
        finally:
            types.BaseFunction.get_call_type, config.DISABLE_JIT = resolve, disabled
            if collecting:
                gc.enable()


def njit(function: Any, signature: Any, *, for_python: bool = False) -> Any:
    """The `CompileResult`. Call it inside `compiling`."""
    options = {**_OPTIONS, "pipeline_class": _Lean, "no_cpython_wrapper": not for_python}
    (result,) = numba.njit(signature, **options)(function).overloads.values()
    return result


def fingerprint() -> tuple[Any, ...]:
    """All else that the machine code depends on."""
    switches = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "BOUNDSCHECK", "ENABLE_AVX")
    machine = cpu_target.target_context.codegen().magic_tuple()
    return (
        numba.__version__,
        llvmlite.__version__,
        machine,
        [repr(getattr(config, n, None)) for n in switches],
    )
