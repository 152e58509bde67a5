"""The timing regression suite: each ratio against its record and its target."""

import pytest

from bench import machine, timing, verdict
from bench.catalogue import BENCHMARKS


class Stopwatch:
    """pytest-benchmark's timer. A round moves it by the time of one call, and the baseline not at all."""

    now = 0.0

    @classmethod
    def read(cls):
        return cls.now


def _parameter(entry):
    marks = [pytest.mark.benchmark(group=entry.group, timer=Stopwatch.read)]
    return pytest.param(entry, id=entry.key, marks=marks + [pytest.mark.slow_to_build] * entry.slow)


@pytest.mark.parametrize("entry", [_parameter(entry) for entry in BENCHMARKS])
def test_ratio(entry, benchmark, pytestconfig, recorded, measured):
    quick, recording = pytestconfig.getoption("quick"), pytestconfig.getoption("record")
    one_round, rounds = entry.build(), []

    def timed_round():
        rounds.append(one_round())
        Stopwatch.now += rounds[-1][0] * 1e-6

    benchmark.pedantic(timed_round, rounds=1 if quick else entry.rounds)
    result = timing.Result.of(rounds)
    benchmark.extra_info.update(result._asdict())
    if quick:
        return

    limits = {"target": entry.target, "recorded": None if recording else recorded.get(entry.key)}
    measured[entry] = verdict.confirmed(result.ratio, lambda: entry.run().ratio, **limits)
    if found := verdict.complaints(measured[entry], **limits):
        pytest.fail(f"{entry.title}: {'; '.join(found)}", pytrace=False)
    if entry.recorded and not recording and entry.key not in recorded:
        pytest.skip(f"no ratio is recorded for {machine.instruction_set()}: run pytest bench --record")
