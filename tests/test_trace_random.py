"""Random expressions over all that the tracer accepts. SRMPC_LONG=100 makes a hundred times as many."""

import os
import re
from collections import Counter

import numpy as np
import pytest
from formulas import FORMULAS
from traces import Trace, function_of, plain

BATCHES = max(1, round(3 * float(os.environ.get("SRMPC_LONG", 1))))
PER_BATCH = 100
LEAVES = ["x", "x[::-1]", "x * u", "x + p[0]", "np.array([x[1], u[0], x[0] - 0.3])", "0.7 - 2 * x"]


def random_program(rng):
    """Statements, each of which applies a formula to earlier results. `rounded` marks each result."""
    names = ["v0", "v1", "v2"]
    lines = [f"{name} = {leaf}" for name, leaf in zip(names, rng.permutation(LEAVES), strict=False)]
    for _ in range(rng.integers(2, 5)):
        chosen = dict(zip("abc", rng.permutation([names[-1], *rng.permutation(names[:-1])[:2]]), strict=True))
        formula = re.sub(r"\b[abc]\b(?!=)", lambda m, chosen=chosen: chosen[m[0]], rng.choice(FORMULAS))
        names.append(f"v{len(names)}")
        lines.append(f"{names[-1]} = rounded(np.asarray({formula}, dtype=float))")
    return "; ".join([*lines, names[-1]])


def settled(program, z, k, rng):
    """The entries that NumPy itself pins down: rounding errors in the steps do not move them."""

    def rounded(v):
        return v + 1e-13 * rng.normal(size=3) * (abs(v) + 1)

    exact = plain(function_of(program, rounded=lambda v: v), z, k)
    noisy = function_of(program, rounded=rounded)
    tries = np.array([plain(noisy, z + 1e-13 * rng.normal(size=4), k) for _ in range(12)])
    return np.isfinite(exact) & (np.abs(tries - exact) <= 1e-9 * (1 + np.abs(exact))).all(axis=0)


def is_resolved(program, z, k):
    """Differences cannot follow a step that is tiny or huge, such as a modulus of 1e-20."""
    steps = []
    plain(function_of(program, rounded=lambda v: steps.append(v) or v), z, k)
    sizes = np.abs(steps)
    return not ((sizes > 1e6) | ((sizes < 1e-6) & (sizes > 0))).any()


def differences(function, z, k):
    """Slopes, and where they can be trusted: two steps agree, and so do both sides."""
    here = plain(function, z, k)[:, None]
    estimates = []
    for step in (1e-5, 1e-6):
        up, down = (np.transpose([plain(function, z + h, k) for h in s * np.eye(4)]) for s in (step, -step))
        estimates.append((up - down) / (2 * step))
    size = 1 + np.abs(estimates[0]) + np.abs(here)
    smooth = np.abs(up - 2 * here + down) / step <= 1e-4 * size
    return estimates[0], size, smooth & (np.abs(estimates[0] - estimates[1]) <= 1e-7 * size)


@pytest.mark.parametrize("batch", range(BATCHES))
def test_random_expressions_have_numpys_values_and_slopes(batch, record_property):
    counts = Counter()
    for number in range(PER_BATCH):
        rng = np.random.default_rng([batch, number])
        program = random_program(rng)
        function = function_of(program, rounded=lambda v: v)
        try:
            trace = Trace(function)
        except ValueError as error:  # the two differ at some point, as by inf - inf at 0, or there is a 7 % 0
            assert re.search("faithfully|a constant that is NaN", str(error)), program
            counts["refused"] += 1
            continue
        for scale in (1, 1, 4):
            z, k = scale * rng.uniform(-1, 1.5, 4), rng.uniform(0.5, 2)
            where = f"{program} at {z.tolist()}, {k}"
            with np.errstate(all="ignore"):
                try:
                    expected, known = plain(function, z, k), settled(program, z, k, rng)
                    slopes, size, smooth = differences(function, z, k)
                except np.linalg.LinAlgError:
                    continue
            for found in trace.both(z, 0, k):
                np.testing.assert_allclose(found[known], expected[known], 1e-8, 1e-8, err_msg=where)
            smooth &= known[:, None] & is_resolved(program, z, k)
            for found in trace.both(z, 1, k):
                assert (np.abs(found[smooth] - slopes[smooth]) <= 1e-5 * size[smooth]).all(), where
            counts.update(values=int(known.sum()), slopes=int(smooth.sum()))
    record_property("compared", dict(counts))
    assert counts["refused"] <= 0.03 * PER_BATCH
    assert counts["values"] > 0.6 * 9 * PER_BATCH
    assert counts["slopes"] > 0.5 * 36 * PER_BATCH
