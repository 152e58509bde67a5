"""One use of each extra that has no quick tests of its own. CI also runs it on the lowest versions."""

import io
import os

import matplotlib
import numpy as np
import openpyxl
import pytest
from distributed import Client, LocalCluster
from logged import lags

import srmpc_nb as sr
from srmpc_nb.link import SerialPort

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def controller():
    return sr.Controller(lags(), [1, 0], 0.1, objective="nominal")


def test_plot(controller):
    figure, picture = sr.simulate(controller, 20).plot(), io.BytesIO()
    figure.savefig(picture)
    assert picture.getvalue().startswith(b"\x89PNG")
    assert "estimate" in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs pseudo-terminals")
def test_serial():
    line, far_end = os.openpty()
    with SerialPort(os.ttyname(far_end)) as port:
        port.write(b"ping")
        assert os.read(line, 4) == b"ping"
    os.close(line)
    os.close(far_end)


def test_dask(controller):
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=local)
    with cluster, Client(cluster) as client:
        there = sr.compare({"only": controller}, 10, seeds=2, executor=client.get_executor())
    np.testing.assert_equal(there.costs, sr.compare({"only": controller}, 10, seeds=2).costs)


def test_logs(tmp_path):
    book = openpyxl.Workbook()
    for row in ([0, 1.5], [1, "#SPILL!"]):
        book.active.append(row)
    book.active["B2"].data_type = "e"
    book.save(tmp_path / "log.xlsx")
    log = sr.read_log(tmp_path / "log.xlsx", time=0, inputs=[], readings=1)
    np.testing.assert_array_equal(log.y, [[1.5], [np.nan]])
