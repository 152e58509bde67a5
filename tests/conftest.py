import os
import tracemalloc

import pytest

from srmpc_nb import plants


@pytest.fixture(scope="session")
def reactor():
    return plants.reactor()


@pytest.fixture(scope="session")
def lamp():
    return plants.lamp()


@pytest.fixture(autouse=True)
def stop_tracing():
    """Left on by a test that fails, it makes all later ones several times slower."""
    yield
    tracemalloc.stop()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked as slow")
    parser.addoption("--only-slow", action="store_true", help="run those alone")


# Their tests compile many problems of their own, or build C. Naming one on the command line runs it.
SLOW_FILES = """
    adapt building cache closed_loop discrete discrete_faults dual_loops export_arduino export_features
    export_fmu export_folder export_memory export_packaging export_previews export_report export_toolchains
    factors firmware fit fit_gaps forecast_errors from_a_log glitches hil_tclab identify_control large_models
    limits linear link_plc_examples long_stages lti_loads quaternions real_problems recovery risk running
    sim_design sim_diagnose sim_other_states sim_workers single spreads substeps tail tariffs tracking turns
    units window
"""


def is_slow(item):
    mark, case = item.get_closest_marker("slow"), item.name.partition("[")[2]
    if item.path.stem.removeprefix("test_") in SLOW_FILES.split() and not item.session.isinitpath(item.path):
        return True
    return mark is not None and (not mark.args or any(part in case for part in mark.args))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        wanted = config.getoption("only_slow")
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item) != wanted])
        items[:] = [item for item in items if is_slow(item) == wanted]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so there a skip means that something went untested."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report
