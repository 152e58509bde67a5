"""The options of the timing suite, and its table of ratios."""

from pathlib import Path

import pytest

from bench import machine, verdict

RECORD = Path(__file__).with_name("ratios.json")
EXTRA_PASSES = 2
_MEASURED = pytest.StashKey[dict]()


def pytest_addoption(parser):
    parser.addoption("--record", action="store_true", help=f"write the measured ratios to {RECORD.name}")
    parser.addoption("--quick", action="store_true", help="run each benchmark once, with no verdict on speed")


def pytest_configure(config):
    if config.getoption("record") and config.getoption("quick"):
        raise pytest.UsageError("--quick measures too little for --record")
    config.addinivalue_line("markers", "slow_to_build: takes minutes to build, so --quick leaves it out")
    config.stash[_MEASURED] = {}


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        slow = [item for item in items if item.get_closest_marker("slow_to_build")]
        items[:] = [item for item in items if item not in slow]
        config.hook.pytest_deselected(items=slow)


@pytest.fixture(scope="session")
def recorded():
    return verdict.recorded_ratios(RECORD, machine.instruction_set())


@pytest.fixture(scope="session")
def measured(pytestconfig):
    """Tests leave each benchmark's ratio here."""
    ratios = pytestconfig.stash[_MEASURED]
    yield ratios
    if pytestconfig.getoption("record"):
        guarded = [entry for entry in ratios if entry.recorded]
        # Far apart in time, since a record that caught a noisy spell would hide later regressions.
        for entry in guarded * EXTRA_PASSES:
            ratios[entry] = min(ratios[entry], entry.run().ratio)
        by_key = {entry.key: ratios[entry] for entry in guarded}
        verdict.record_ratios(RECORD, machine.instruction_set(), machine.description(), by_key)


def pytest_terminal_summary(terminalreporter, config):
    if not config.stash[_MEASURED]:
        return
    on_record = verdict.recorded_ratios(RECORD, machine.instruction_set())
    terminalreporter.section(f"ratios on {machine.instruction_set()}")
    terminalreporter.line(f"{'':40}{'measured':>10}{'recorded':>10}{'target':>10}")
    for entry, ratio in config.stash[_MEASURED].items():
        figures = (ratio, on_record.get(entry.key), entry.target)
        cells = "".join(" " * 10 if figure is None else f"{figure:10.3g}" for figure in figures)
        terminalreporter.line(f"{entry.key:40}{cells}")
