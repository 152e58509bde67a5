"""`@njit` for a function whose body is lowered from a tree.

Numba would take five times as long to read, type and lower the same statements from Python.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite
import numba
from numba.core import cgutils, compiler, compiler_machinery, config, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

_OPTIONS = {
    "_nrt": False,  # an allocation is then a compile error
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},  # all of fastmath would delete the checks for NaN
    "no_cfunc_wrapper": True,
}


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
            typed_passes.NopythonTypeInference,
            typed_passes.AnnotateTypes,
            _OneOptimisation,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step, step.__name__)
        manager.finalize()
        return [manager]


@contextmanager
def compiling() -> Iterator[None]:
    """Numba's lock keeps every other thread from compiling meanwhile, so none sees these changes."""
    with global_compiler_lock:
        collecting, disabled, config.DISABLE_JIT = gc.isenabled(), config.DISABLE_JIT, False
        gc.disable()
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()


def njit(
    name: str, module: str, signature: Any, lower: Callable[[Any, Any], Any], *, for_python: bool = False
) -> Any:
    """The `CompileResult` of `lower(builder, arguments)`. Call it inside `compiling`."""

    def typed(typing: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return lower(builder, cgutils.unpack_tuple(builder, values[0]))

        return signature.return_type(arguments), emit

    names = "".join(f"argument_{n}, " for n in range(len(signature.args)))
    scope, defined = {"__name__": module, "body": intrinsic(typed)}, dict[str, Any]()
    exec(f"def {name}({names}):\n    return body(({names}))", scope, defined)
    options = {**_OPTIONS, "pipeline_class": _Lean, "no_cpython_wrapper": not for_python}
    (result,) = numba.njit(signature, **options)(defined[name]).overloads.values()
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
