"""The examples that start a PLC of their own."""

import runpy

import pytest
from compilers import ROOT


@pytest.mark.parametrize("name", ["plc_modbus", "plc_opcua"])
def test_it_advises_controls_and_hands_back(name, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    lines = (line.split(": ") for line in capsys.readouterr().out.splitlines())
    printed = {figure: float(value) for figure, value in lines}
    assert printed["advising, heat given, kW"] == 2.5 > printed["advising, heat asked for, kW"]
    assert printed["in control, heat given, kW"] == pytest.approx(
        printed["in control, heat asked for, kW"], abs=0.011
    )
    assert (
        20 < printed["in control, air on the second day, °C"] < printed["advising, air on the second day, °C"]
    )
    assert printed["heat after the loop has ended, kW"] == 3
    assert printed["heat once the PLC has missed the heartbeat, kW"] == 2.5
