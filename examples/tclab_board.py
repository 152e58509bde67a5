"""A simulated TCLab behind a pseudo-terminal, for tclab_serial.py. It needs Linux or macOS.

Like the board, it is deaf for a while after its port opens, reads temperatures in steps and has no
watchdog. Unlike the board, it moves on one sample for each pair of readings, so it runs at any pace.
With `mega=True`, each byte that comes while it boots starts that wait again.
"""

import contextlib
import os
import select
import threading
import time

import numpy as np

AMBIENT = 21.0
SENSOR_STEP = 0.3223
SAMPLE_SECONDS = 2.0


class SimulatedBoard:
    """Serves `self.port` from a thread while it is used as a context manager."""

    def __init__(self, *, boot_seconds=2.0, seed=0, baudrate=115200, mega=False):
        self.boot_seconds, self.baudrate, self.mega = boot_seconds, baudrate, mega
        self.rng = np.random.default_rng(seed)
        self.heaters = np.full(2, AMBIENT)
        self.sensors = np.full(2, AMBIENT)
        self.power = np.zeros(2)
        self.sample_is_over = False

    def __enter__(self):
        self.line, port = os.openpty()
        self.port = os.ttyname(port)
        os.close(port)
        os.set_blocking(self.line, False)  # like the board, it obeys whether or not its answers are read
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()
        return self

    def __exit__(self, *exception):
        self.stopping.set()
        self.thread.join()
        os.close(self.line)

    def serve(self):
        pending, unsent, reset_at = b"", b"", time.perf_counter()
        while not self.stopping.is_set():
            received = self.receive()
            if received is None:
                pending, unsent, reset_at = b"", b"", time.perf_counter()
                time.sleep(0.01)
            elif time.perf_counter() < reset_at + self.boot_seconds:
                if received and self.mega:
                    reset_at = time.perf_counter()
            elif self.port_has_my_baudrate():
                *commands, pending = (pending + received).split(b"\n")
                for command in commands:
                    if answer := self.answer(*command.decode(errors="replace").upper().split()[:2]):
                        unsent += f"{answer}\r\n".encode()
                with contextlib.suppress(BlockingIOError):
                    unsent = unsent[os.write(self.line, unsent) :]

    def port_has_my_baudrate(self):
        import termios  # here, because tclab_serial.py imports this file on Windows too

        return termios.tcgetattr(self.line)[5] == getattr(termios, f"B{self.baudrate}")

    def receive(self):
        """The bytes that have come, or None while nobody has the port open."""
        if not select.select([self.line], [], [], 0.01)[0]:
            return b""
        try:
            return os.read(self.line, 256) or None
        except OSError:
            return None

    def answer(self, command="", value="0"):
        if command == "VER":
            return "TCLab Firmware (simulated)"
        if command in ("T1", "T2"):
            if command == "T1" and self.sample_is_over:
                self.advance(SAMPLE_SECONDS)
            self.sample_is_over = command == "T2"
            celsius = self.sensors[int(command[1]) - 1] + self.rng.normal(0, 0.05)
            return f"{SENSOR_STEP * round((celsius + 50) / SENSOR_STEP) - 50:.2f}"
        if command in ("Q1", "Q2"):
            self.power[int(command[1]) - 1] = power = np.clip(float(value), 0, 100)
            return f"{power:.2f}"
        if command in ("R1", "R2"):
            return f"{self.power[int(command[1]) - 1]:.2f}"
        if command:  # X, and anything unknown
            self.power[:] = 0
            return "Stop"
        return None

    def advance(self, seconds, substeps=20):
        h = seconds / substeps
        for _ in range(substeps):
            heating = self.power * (200, 100) / 5720
            exchange = (self.heaters[::-1] - self.heaters) / 100
            self.sensors += h * (self.heaters - self.sensors) / 140
            self.heaters += h * (heating + (AMBIENT - self.heaters) / 20 + exchange)
