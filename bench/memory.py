"""The memory that a call takes in Python, for the benchmarks and the tests."""

import tracemalloc


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
