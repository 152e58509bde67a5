"""Hold the two temperatures of a TCLab, through its stock firmware.

    python examples/tclab_serial.py                       a simulated board, faster than real time
    python examples/tclab_serial.py --port /dev/ttyACM0   a real one

This has not met a physical board. The firmware has no watchdog: if this program is killed outright or
the USB cable is pulled, the heaters may stay on. Then pull their power plug.
"""

import argparse
import contextlib
import os
import sys
import time

import numpy as np
from tclab_board import SimulatedBoard

import srmpc_nb as sr
from srmpc_nb.link import LinkError, Reading, RealTimeLoop, SerialPort

HEATERS_OFF = (0.0, 0.0)
BAUDRATES = (115200, 9600)  # firmware before 1.2.3 has the second
SILENCE = 2.5  # opening the port resets the board, and a Mega leaves its bootloader only after 2 s of quiet


class TCLabLink:
    """The stock firmware's text protocol, as a `srmpc_nb.link.Link`. It sends nothing for `silence` s."""

    nu = 2

    def __init__(self, port, *, silence=SILENCE):
        self.port = port
        self.quiet_until = time.perf_counter() + silence
        self.power = None  # unknown
        self.in_step = False

    def measure(self, sample, until):
        if self.power is None:
            self.power = self.ask_numbers(["R1", "R2"], until)
        y = None if self.power is None else self.ask_numbers(["T1", "T2"], until)
        return None if y is None else Reading(y, self.power)

    def apply(self, sample, u, status, until):
        self.power = self.ask_numbers([f"Q1 {u[0]:.2f}", f"Q2 {u[1]:.2f}"], until)
        # There is no checksum, so check the echo. Older firmware cuts it to a whole number.
        if self.power is not None and np.abs(self.power - np.clip(u, 0, 100)).max() > 1:
            self.power, self.in_step = None, False
        return self.power

    def make_safe(self, u, until):
        while time.perf_counter() < until:
            if not np.any(u):
                self.send("X", until)  # acts even if the board's answers no longer reach us
            self.in_step = False
            if self.apply(0, u, 0, min(until, time.perf_counter() + 0.5)) is not None:
                return self.power
        raise LinkError(f"No TCLab answers on {self.port.name}. Check the port and the board's firmware.")

    def ask_numbers(self, commands, until):
        if not self.in_step:
            self.skip_late_answers(until)
        self.in_step = False
        numbers = []
        for command in commands:
            if time.perf_counter() >= until:
                return None
            self.send(command, until)
            try:
                numbers.append(float(self.read_line(until)))
            except ValueError:
                return None
        self.in_step = bool(np.isfinite(numbers).all())
        return np.array(numbers) if self.in_step else None

    def skip_late_answers(self, until):
        """Answers carry no number: wait for one that looks like no other, and then for quiet."""
        self.send("VER", until)
        while (line := self.read_line(until)) and b"Firmware" not in line:
            pass
        while self.read_line(min(until, time.perf_counter() + 0.05)):
            pass

    def send(self, command, until):
        time.sleep(max(0.0, min(self.quiet_until, until) - time.perf_counter()))
        if time.perf_counter() >= self.quiet_until:
            self.port.write(f"{command}\r\n".encode())

    def read_line(self, until):
        line = b""
        while not line.endswith(b"\n"):
            if time.perf_counter() >= until:
                return b""
            line += self.port.read(1)
        return line


@contextlib.contextmanager
def connect(name, *, silence=SILENCE, patience=4.0):
    """A link at the baud rate that the board answers to. The heaters are off."""
    for baudrate in BAUDRATES:
        with SerialPort(name, baudrate=baudrate) as port:
            link = TCLabLink(port, silence=silence)
            try:
                link.make_safe(np.array(HEATERS_OFF), link.quiet_until + patience)
            except LinkError as error:
                failure = error
                continue
            yield link
            return
    failure.add_note(f"Tried {' and '.join(map(str, BAUDRATES))} baud.")
    raise failure


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--port", help="the board's serial port (default: simulate a board)")
    parser.add_argument("--target", type=float, nargs=2, default=(40, 30), metavar=("T1", "T2"), help="deg C")
    parser.add_argument("--samples", type=int, default=300, help="of 2 s each")
    options = parser.parse_args()
    if options.port is None and not hasattr(os, "openpty"):
        parser.error("the simulated board needs Linux or macOS: give --port")
    return options


def main():
    options = parse_options()
    problem = sr.plants.tclab()
    x_ref, u_ref = sr.steady_state(problem, states={2: options.target[0], 3: options.target[1]})
    problem = problem.replace(x_ref=x_ref, u_ref=u_ref)
    # The board may still be warm, so the first readings count for more than this guess.
    controller = sr.Controller(problem, x0=[21.0] * 4, cov0=100.0)
    dt = problem.model.dt

    def show(sample):
        if sample.reading is None:
            print(f"{sample.number * dt:6.0f}  {sample.outcome.value}")
        elif options.port or sample.number % 15 == 0 or sample.number == options.samples - 1:
            print(
                f"{sample.number * dt:6.0f}", *(f"{value:7.2f}" for value in (*sample.reading.y, *sample.u))
            )

    with contextlib.ExitStack() as stack:
        link = stack.enter_context(connect(options.port or stack.enter_context(SimulatedBoard()).port))
        loop = RealTimeLoop(
            controller,
            link,
            period=dt if options.port else 0,
            deadline=dt / 2,
            safe_input=HEATERS_OFF,
            safe_timeout=10,
        )
        print("     s      T1      T2      Q1      Q2")
        loop.run(options.samples, on_sample=show)
    print("Heaters off.")


if __name__ == "__main__":
    try:
        main()
    except (LinkError, ValueError) as error:
        sys.exit("\n".join([str(error), *getattr(error, "__notes__", [])]))
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        sys.exit(130)
