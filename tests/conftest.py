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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so there a skip means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report
