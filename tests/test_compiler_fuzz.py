"""Random kernels give the same numbers as plain Python, however they are compiled.

SRMPC_LONG=<factor> multiplies their number. `random_kernels.program(seed)` gives the text of one.
"""

import os

import pytest
from kernel_runs import assert_all_agree, load
from random_kernels import program

from srmpc_nb.compiler.specialise import KernelError

FACTOR = float(os.environ.get("SRMPC_LONG") or 1)


# Numba takes ten times as long as gcc, and most of the compiler is common to both.
@pytest.mark.parametrize(("numba", "first", "count"), [(True, 0, 8), (False, 10**6, 50)], ids=["all", "c"])
def test_random_kernels(numba, first, count, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    seeds, refusals = range(first, first + max(1, round(count * FACTOR))), []
    for seed in seeds:
        text = program(seed)
        try:
            # Random text compares a number with itself, and gcc is right to say so.
            assert_all_agree(load(text), "-Wno-tautological-compare", numba=numba)
        except KernelError as error:
            refusals.append(f"seed {seed}: {error}")
        except Exception as error:
            error.add_note(f"seed {seed}:\n{text}")
            raise
    print(f"{len(seeds)} programs, {len(refusals)} refused", *refusals, sep="\n")
    assert len(refusals) <= 0.1 * len(seeds)
