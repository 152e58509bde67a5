"""Run the first release's C programs, which tests/data/v1_firmware/ holds unchanged, against an export.

As a script it records what they did with the release's own export. From the repository's root:

    release=$(mktemp -d)
    git archive c8d1507 srmpc_nb include | tar -x -C "$release"
    PYTHONPATH="$release" python tests/release_firmware.py
"""

import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from compilers import ROOT, build, require

import srmpc_nb as sr
from srmpc_nb.link import Frame, FrameKind, SerialLink

FOLDER = ROOT / "tests" / "data" / "v1_firmware"
EXPECTED = FOLDER / "expected.json"
X0 = np.array([1.0, 5.0, 0.0])

# The codes of export_driver.c with their arguments, by sample.
EVENTS = {
    5: (1, []),
    8: (2, [0.5, 0.1, 0.1]),
    12: (3, [1.1, 4.8, 0]),
    16: (4, np.linspace([1.1, 4.8, 0], X0, 21)),
    20: (5, [0.7, 0.2, 0.05]),
    24: (6, np.diag([2.0, 1, 1])),
    28: (7, [0.002]),
    32: (8, [1, 0.45]),
    36: (9, []),
}


def controller(problem, x0=X0, cov0=0, **options):
    return sr.Controller(problem, x0, cov0, objective="self-reflective", qp_solver="riccati", **options)


def closed_loop(control):
    """What `control(sample, x, y)` returns, which starts with the input. The noise is the same each time."""
    model, x, log = sr.plants.reactor().model, X0, []
    for k in range(40):
        log.append(control(k, x, [np.nan if k == 10 else x[0] + 0.02 * np.sin(k * k)]))
        x = model.step(x, log[-1][:3]) + 0.01 * np.sin(k * k + np.arange(1, 4))
    return np.array(log)


def export_driver(folder):
    sr.export_c(controller(sr.plants.reactor()), folder, "plant")
    sources = [FOLDER / "export_driver.c", folder / "plant.c"]
    build("cc", "-std=c99", *sources, "-lm", "-o", folder / "driver", include=folder)
    with subprocess.Popen([folder / "driver"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:

        def control(sample, x, y):
            code, values = EVENTS.get(sample, (0, []))
            driver.stdin.write(np.r_[float(code), np.ravel(values), x if code == 9 else y].tobytes())
            driver.stdin.flush()
            return np.frombuffer(driver.stdout.read(32))

        return closed_loop(control)


def two_controllers(folder):
    lamp = controller(sr.plants.lamp(), [0, 0], [0, 0.1])
    lamp.prepare()
    sr.export_c(lamp, folder, "lamp")
    sr.export_c(controller(sr.plants.reactor(), budget_us=100), folder, "reactor")
    # The program expects V = 0 to be refused, which now means an exact sensor. So that call gets V = -1.
    (folder / "both.c").write_text(
        '#include "reactor.h"\n'
        "#define reactor_set_noise(ws, W, V) reactor_set_noise(ws, W, &(double){*(V) - 1})\n"
        '#include "two_controllers.c"\n'
    )
    sources = [f"-I{FOLDER}", *folder.glob("*.c")]
    build("cc", "-std=c99", *sources, "-lm", "-o", folder / "both", include=folder)
    return np.array(subprocess.check_output([folder / "both"]).split(), float)


def link_driver(folder):
    sr.export_c(controller(sr.plants.reactor()), folder, "reactor")
    build("cc", "-std=c99", FOLDER / "link_driver.c", "-o", folder / "device", include=folder)
    records = b""
    for now, kind, sequence in [(0, 1, 7), (10, 3, 7), (20, 1, 8), (200, 3, 8), (210, 1, 9), (220, 5, 3)]:
        frame = Frame(FrameKind(kind), sequence, (0.0,), (2.5, 20.0)).encode()
        records += now.to_bytes(4, "little") + bytes([len(frame)]) + frame
    replies = subprocess.check_output([folder / "device", "device", "1", "2"], input=records)
    return np.frombuffer(replies, np.uint8)


def firmware(folder):
    example = runpy.run_path(ROOT / "examples/firmware/run.py")
    require(*example["TOOLS"])
    sr.export_c(controller(sr.plants.reactor()), folder, "reactor")
    sources, image = [FOLDER / "main.c", FOLDER / "board.c", folder / "reactor.c"], folder / "reactor.elf"
    example["compile_for"]("mps2-an500", sources, image, FOLDER / "board.ld")
    with example["emulated"](image) as port:
        link = SerialLink(port, ny=1, nu=3)
        return closed_loop(lambda sample, x, y: example["ask"](link, sample, y, [0.0] * 3))


PROGRAMS = {run.__name__: run for run in (export_driver, two_controllers, link_driver, firmware)}


def main():
    if Path(sr.__file__).resolve().is_relative_to(ROOT.resolve()):
        sys.exit(f"srmpc_nb is this checkout's, and not the release.\n\n{__doc__}")
    expected = {}
    for name, run in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as folder:
            expected[name] = run(Path(folder)).tolist()
    EXPECTED.write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
