"""What the benchmarks ran on, and the arithmetic peak of one of its cores."""

import ctypes
import importlib.metadata
import os
import platform
import re
import subprocess
import tempfile
from pathlib import Path

from numba.core.registry import cpu_target

from bench.timing import repeated
from bench.yardstick import GCC

_PACKAGES = ("numba", "llvmlite", "numpy", "quadprog", "casadi", "do-mpc")
_WIDEST_FIRST = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+avx": "AVX"}

# Twelve chains hide the latency of a multiply-add, and still fit the sixteen registers of AVX2.
_PEAK_SOURCE = """
enum { CHAINS = 12, ROUNDS = 20000, WIDTH = __BIGGEST_ALIGNMENT__ / sizeof(double) };
typedef double vector __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
volatile vector outside;

int multiply_add(void) {
    vector factor = outside + 0.5, term = outside + 1.0, chain[CHAINS];
#pragma GCC unroll 12
    for (int i = 0; i < CHAINS; i++) chain[i] = outside;
    for (int round = 0; round < ROUNDS; round++) {
#pragma GCC unroll 12
        for (int i = 0; i < CHAINS; i++) chain[i] = chain[i] * factor + term;
    }
#pragma GCC unroll 12
    for (int i = 0; i < CHAINS; i++) outside = chain[i] - term / (1.0 - factor);
    return 2 * WIDTH * CHAINS * ROUNDS;
}
"""


def instruction_set():
    """The widest SIMD that Numba compiles for here."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    widest = [name for feature, name in _WIDEST_FIRST.items() if feature in features][:1]
    return " ".join([platform.machine(), *widest])


def description():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    core = cpu_target.target_context.codegen().magic_tuple()[1]
    gcc = subprocess.check_output([GCC[0], "-dumpfullversion"], text=True).strip()
    packages = [f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES]
    return {
        "Processor": f"{model[1] if model else platform.processor()} ({core}), {os.cpu_count()} CPUs",
        "Instruction set": instruction_set(),
        "System": f"{platform.system()} {platform.release().split('-')[0]}",
        "Software": ", ".join([f"Python {platform.python_version()}", *packages, f"gcc {gcc}"]),
    }


def peak_loop():
    """A sampler of a loop of nothing but full-width multiply-adds, and the operations in one call."""
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "peak.so"))
        command = [*GCC, "-ffp-contract=fast", "-x", "c", "-", "-o", library]
        subprocess.run(command, input=_PEAK_SOURCE, text=True, check=True)
        multiply_add = ctypes.CDLL(library).multiply_add
    return repeated(multiply_add), multiply_add()
