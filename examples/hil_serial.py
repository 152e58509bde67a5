"""Hardware in the loop: control the reactor over a serial line.

    python examples/hil_serial.py                       a simulated plant, in another process
    python examples/hil_serial.py --port /dev/ttyACM0   a device, such as hil_device.c on a board

It needs pyserial. The simulated plant sits behind a pseudo-terminal, so it needs Linux or macOS.
"""

import argparse
import contextlib
import multiprocessing
import os
import select
import signal
import sys
import time

import numpy as np

from srmpc_nb import Controller, plants
from srmpc_nb.link import Device, LinkError, Outcome, RealTimeLoop, SerialLink, SerialPort

X0 = (1.0, 5.0, 0.0)
FEEDS_OFF = (0.0, 0.0, 0.0)


class SimulatedReactor:
    """Moves on one sample for each sequence number, so it runs at whatever pace it is asked."""

    def __init__(self, seed):
        self.problem = plants.reactor()
        self.rng = np.random.default_rng(seed)
        self.x, self.u = np.array(X0), np.array(FEEDS_OFF)
        self.sample = 0
        self.costs = []
        self.problem.model.step(self.x, self.u)  # compile now and not in the loop

    def measure(self, sample):
        while self.sample < sample:
            self.costs.append(self.problem.stage_cost(self.x, self.u))
            self.x = self.problem.model.step(self.x, self.u) + self.noise(self.problem.W)
            self.sample += 1
        return self.problem.C @ self.x + self.noise(self.problem.V)

    def actuate(self, u):
        self.u = np.clip(u, self.problem.u_min, self.problem.u_max)
        return self.u

    def noise(self, covariance):
        return np.sqrt(3 * np.diag(covariance)) * self.rng.uniform(-1, 1, len(covariance))


def serve_plant(pipe, seed, watchdog):
    """The plant's process: sends the name of its port, serves it, and sends its costs when asked."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # after Ctrl-C it still has to take the safe input
    plant = SimulatedReactor(seed)
    device = Device(plant.measure, plant.actuate, ny=1, nu=3, safe_input=FEEDS_OFF, watchdog=watchdog)
    line, port = os.openpty()
    os.set_blocking(line, False)  # a write that waits would hold up the watchdog
    unsent = b""
    with contextlib.suppress(EOFError, ConnectionError):  # the controller's process has gone
        pipe.send(os.ttyname(port))
        while pipe not in (ready := select.select([line, pipe], [], [], 0.01)[0]):
            received = os.read(line, 4096) if ready else b""
            unsent = device.poll(received, time.perf_counter()) or unsent
            with contextlib.suppress(BlockingIOError):
                unsent = unsent[os.write(line, unsent) :]
        pipe.recv()
        pipe.send(plant.costs)


@contextlib.contextmanager
def simulated_port(seed, watchdog):
    context = multiprocessing.get_context("spawn")
    pipe, plant_end = context.Pipe()
    process = context.Process(target=serve_plant, args=(plant_end, seed, watchdog), daemon=True)
    process.start()
    plant_end.close()
    yield pipe.recv()
    pipe.send("stop")
    if costs := pipe.recv():
        print(f"mean cost, true states  {np.mean(costs):.10f}")
    process.join()


def control(problem, controller, port, options):
    costs, latencies = [], []

    def record(sample):
        costs.append(problem.stage_cost(controller.x_hat, sample.u))
        latencies.append(sample.latency_us)

    loop = RealTimeLoop(
        controller,
        SerialLink(port, ny=1, nu=3),
        period=options.period,
        deadline=options.deadline,
        safe_input=FEEDS_OFF,
        max_lost=options.max_lost,
        check_period=bool(options.port),  # the simulated plant runs at any pace
    )
    try:
        loop.run(options.samples, on_sample=record)
    finally:
        print(f"samples                 {loop.outcomes.total()}")
        print(f"lost frames             {loop.outcomes[Outcome.LOST] + loop.outcomes[Outcome.UNCONFIRMED]}")
        print(f"overruns                {loop.outcomes[Outcome.OVERRUN]}")
        if np.isfinite(latencies).any():
            median, tail, worst = np.nanpercentile(latencies, [50, 99, 100])
            print(f"latency, us             median {median:.0f}, 99% {tail:.0f}, worst {worst:.0f}")
            print(f"mean cost, estimates    {np.mean(costs):.10f}")


def parse_options(dt):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--port", help="the device's serial port (default: simulate a plant)")
    parser.add_argument("--baudrate", type=int, default=115200)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--period", type=float, help=f"seconds: {dt} or 0, or any when simulating (0.02)")
    parser.add_argument("--deadline", type=float, help="seconds (default: half a period)")
    parser.add_argument("--max-lost", type=int, default=20, help="failed samples in a row that end the run")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated plant's noise")
    parser.add_argument(
        "--qp-solver",
        choices=["quadprog", "condensed", "riccati"],
        default="quadprog",
        help='"condensed" has quadprog solve the dense QP in every sample',
    )
    options = parser.parse_args()
    if options.period is None:
        options.period = dt if options.port else 0.02
    if options.port is None and not hasattr(os, "openpty"):
        parser.error("the simulated plant needs Linux or macOS: give --port")
    return options


def main():
    problem = plants.reactor()
    options = parse_options(problem.model.dt)
    controller = Controller(problem, x0=X0, cov0=0, qp_solver=options.qp_solver)
    watchdog = max(2.0, 4 * options.period)
    source = contextlib.nullcontext(options.port) if options.port else simulated_port(options.seed, watchdog)
    with source as name, SerialPort(name, baudrate=options.baudrate) as port:
        control(problem, controller, port, options)


if __name__ == "__main__":
    try:
        main()
    except (LinkError, ValueError) as error:
        sys.exit("\n".join([str(error), *getattr(error, "__notes__", [])]))
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        sys.exit(130)
