"""Runs a program as if no extra were installed. Then it prints the error of a use of each."""

import io
import runpy
import sys
import zipfile
from pathlib import Path

ABSENT = (
    "matplotlib serial pymodbus asyncua cryptography dask distributed python_calamine fmpy gymnasium mujoco"
)
sys.modules.update(dict.fromkeys(ABSENT.split()))

names = runpy.run_path(sys.argv[1], run_name="__main__")
print("air:", names["x"][0])

import srmpc_nb as sr  # noqa: E402
from srmpc_nb import link  # noqa: E402

workbook = io.BytesIO()
with zipfile.ZipFile(workbook, "w") as archive:
    archive.writestr("xl/workbook.xml", "<workbook/>")
Path("log.xlsx").write_bytes(workbook.getvalue())
y, u = link.Register(0, "int16"), link.Register(1, "int16")

USES = {
    "plot": lambda: sr.simulate(names["controller"], 2).plot(),
    "serial": lambda: link.SerialPort("no such port"),
    "modbus": lambda: link.ModbusLink("127.0.0.1", readings=[y], inputs=[u], write=True),
    "opcua": lambda: link.OpcUaLink("opc.tcp://127.0.0.1", readings=["i=1"], inputs=["i=2"], write=True),
    "logs": lambda: sr.read_log("log.xlsx", time=0, inputs=[], readings=1),
    "fmu": lambda: sr.FmuPlant("plant.fmu"),
    "gym": lambda: sr.GymPlant("Pendulum-v1"),
}
for extra, use in USES.items():
    try:
        use()
    except ImportError as error:
        print(f"{extra}: {error}")
