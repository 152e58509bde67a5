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


def is_slow(item):
    mark, case = item.get_closest_marker("slow"), item.name.partition("[")[2]
    return mark is not None and (not mark.args or any(part in case for part in mark.args))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so there a skip means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report
