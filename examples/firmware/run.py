"""Export the reactor's controller, build it for a Cortex-M7 or M4F, and close the loop with it under QEMU.

Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, and the "serial" extra.
With --limit, the first concentration must stay below that, and the controller is the dual one.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import srmpc_nb as sr
from srmpc_nb.link import Frame, FrameKind, SerialLink, SerialPort

HERE = Path(__file__).parent
TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -O2 -fno-math-errno -ffunction-sections -fdata-sections"
BOARDS = {
    "mps2-an500": "-mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard",
    "mps2-an386": "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard",
}
X0 = np.array([1.0, 5.0, 0.0])


def compile_for(board, sources, firmware, script=HERE / "board.ld"):
    """Headers are sought beside `firmware`."""
    options = [*FLAGS.split(), *BOARDS[board].split(), "-I", firmware.parent]
    linking = [
        "-nostartfiles",
        "--specs=nano.specs",
        "-Wl,--gc-sections",
        "-T",
        script,
        "-lm",
        "-o",
        firmware,
    ]
    subprocess.run(["arm-none-eabi-gcc", *options, *sources, *linking], check=True)


def sizes_of(firmware):
    """Its bytes of flash and of RAM, the stack's included."""
    sizes = subprocess.check_output(["arm-none-eabi-size", firmware], text=True)
    code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    return code + data, data + zeroed


def build(controller, folder, board="mps2-an500", precision="double"):
    """The firmware, and its sizes."""
    sr.export_c(controller, folder, "reactor", precision=precision)
    firmware, sources = folder / "reactor.elf", [HERE / "main.c", HERE / "board.c", folder / "reactor.c"]
    compile_for(board, sources, firmware)
    return firmware, *sizes_of(firmware)


@contextmanager
def emulated(firmware, board="mps2-an500"):
    """The board's serial port. With -icount shift=0 its clock moves a nanosecond for each instruction."""
    options = f"-M {board} -display none -monitor none -nic none -serial pty -icount shift=0"
    command = ["qemu-system-arm", *options.split(), "-kernel", firmware]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as qemu:
        try:
            said = []
            for line in qemu.stdout:
                said.append(line)
                if terminal := re.search(r"/dev/\S+", line):
                    break
            else:
                sys.exit(f"QEMU did not start: {''.join(said)}")
            with SerialPort(terminal[0]) as port:
                time.sleep(0.2)  # `reset` in board.c drops a byte that comes while it starts the UART
                yield port
        finally:
            qemu.kill()


def ask(link, sample, y, u_held):
    for _ in range(30):
        link.send(Frame(FrameKind.MEASUREMENT, sample, tuple(y), tuple(u_held)))
        if answer := link.receive(FrameKind.INPUT, sample, time.perf_counter() + 2):
            return np.array(answer.u)
    sys.exit(f"the firmware did not answer sample {sample}")


def firmware_report(port, link):
    link.send(Frame(FrameKind.SAFE, 0, (0.0,), (0.0,) * 3))
    text, until = b"", time.perf_counter() + 30
    while not (found := re.search(rb"busy_us=(\d+) worst_us=(\d+) stack=(\d+)\n", text)):
        if time.perf_counter() > until:
            sys.exit("the firmware did not report")
        text += port.read(1)
    return map(int, found.groups())


def closed_loop(problem, steps, control):
    """The mean cost, and the share of samples beyond the limit. The noise is the same on every call."""
    rng, x, u, total, beyond = np.random.default_rng(0), X0, problem.u_ref, 0.0, 0
    for sample in range(steps):
        u = control(sample, problem.C @ x + rng.normal(0, np.diag(problem.V) ** 0.5), u)
        total += problem.stage_cost(x, u)
        x = problem.model.step(x, u) + rng.normal(0, np.diag(problem.W) ** 0.5)
        beyond += problem.x_max is not None and (x > problem.x_max).any()
    return total / steps, beyond / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--board", choices=BOARDS, default="mps2-an500", help="a Cortex-M7, or an M4F")
    parser.add_argument("--precision", choices=("double", "single"), default="double")
    parser.add_argument("--limit", type=float, help="a hard one, at a risk of 5%%")
    options = parser.parse_args()
    steps, board = options.steps, options.board
    if steps < 1:
        parser.error("--steps must be at least 1")
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(f"Missing: {', '.join(missing)}. {__doc__.splitlines()[2]}")

    problem = sr.plants.reactor()
    if options.limit is not None:
        problem = problem.replace(horizon=10, x_max=[options.limit, np.inf, np.inf], x_risk=0.05)
    controller = sr.Controller(problem, X0, 0, qp_solver="riccati")
    with tempfile.TemporaryDirectory() as folder:
        firmware, flash, ram = build(controller, Path(folder), board, options.precision)
        with emulated(firmware, board) as port:
            link = SerialLink(port, ny=1, nu=3)
            on_chip = closed_loop(problem, steps, lambda sample, y, u: ask(link, sample, y, u))
            busy_us, worst_us, stack = firmware_report(port, link)

    def in_python(sample, y, u):
        controller.prepare()
        return controller.feedback(y)

    for where, (cost, beyond) in {
        "firmware": on_chip,
        "Python": closed_loop(problem, steps, in_python),
    }.items():
        print(f"mean cost, {where}: {cost:.10f}")
        if options.limit is not None:
            print(f"share beyond the limit, {where}: {beyond:.3f}")
    print(f"flash, bytes: {flash}")
    print(f"RAM with the stack, bytes: {ram}")
    print(f"stack used, bytes: {stack}")
    print(f"instructions a step, mean: {1000 * busy_us / steps:.0f}")
    print(f"instructions a step, worst: {1000 * worst_us}")
    print("The instructions are an emulator's count, and not a time.")


if __name__ == "__main__":
    main()
