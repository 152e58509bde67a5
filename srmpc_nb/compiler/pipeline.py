"""`@njit` for a function whose body is lowered from a tree.

Numba would take five times as long to read, type and lower the same statements from Python.
"""

import copy
import functools
import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import cgutils, compiler, compiler_machinery, config, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .assembly import Builder

_OPTIONS = {
    "_nrt": False,  # an allocation is then a compile error
    "no_cfunc_wrapper": True,
}


def _nothing(*_: Any) -> None:
    pass


def _optimise(library: Any) -> None:
    options = binding.create_pipeline_tuning_options(speed_level=int(config.OPT))
    options.loop_vectorization, options.slp_vectorization = config.LOOP_VECTORIZE, config.SLP_VECTORIZE
    builder = binding.create_pass_builder(library.codegen._tm, options)
    builder.getModulePassManager().run(library._final_module, builder)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _OneOptimisation(compiler_machinery.FunctionPass):
    """A kernel is one function, which Numba would optimise once alone and twice as a module."""

    _name = "srmpc_one_optimisation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.flags.noalias = True  # the record and the local arrays never overlap
        state.library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library._optimize_functions = _nothing
        state.targetctx = copy.copy(state.targetctx)
        state.targetctx.post_lowering = _nothing  # which would link the runtime in
        state.library._optimize_final_module = functools.partial(_optimise, state.library)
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
        # Kernels use neither Numba's NumPy nor its runtime, which take half a second to load.
        contexts = cpu_target.typing_context, cpu_target.target_context
        before = [vars(context).get("load_additional_registries") for context in contexts]
        for context in contexts:
            context.load_additional_registries = _nothing
        try:
            yield
        finally:
            for context, patched in zip(contexts, before, strict=True):
                if not patched:
                    del context.load_additional_registries
            config.DISABLE_JIT = disabled
            if collecting:
                gc.enable()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Until one kernel is done. LLVM calls back into Python, where Ctrl-C would be lost."""
    usual, held = signal.getsignal(signal.SIGINT), list[Any]()
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        usual(*held[0])


def njit(
    name: str, module: str, signature: Any, lower: Callable[[Any, Any], Any], *, for_python: bool = False
) -> Any:
    """The `CompileResult` of `lower(builder, arguments)`. Call it inside `compiling`."""

    def typed(typing: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given, text = cgutils.unpack_tuple(builder, values[0]), Builder(builder)
            return text.finish(lower(text, list(map(text.received, given))))

        return signature.return_type(arguments), emit

    names = "".join(f"argument_{n}, " for n in range(len(signature.args)))
    scope, defined = {"__name__": module, "body": intrinsic(typed)}, dict[str, Any]()
    exec(f"def {name}({names}):\n    return body(({names}))", scope, defined)
    options = {**_OPTIONS, "pipeline_class": _Lean, "no_cpython_wrapper": not for_python}
    with _interrupts_held():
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
