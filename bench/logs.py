"""`replay` and `fit` as ratios, each beside its target: `python -m bench.logs [--quick]`."""

import argparse
import functools
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import srmpc_nb as sr
from bench.memory import peak_bytes

BOARD, X0 = sr.plants.tclab_fitted(), [21.0] * 4
GUESS = BOARD.replace(model=BOARD.model.with_params({k: 1.5 * v for k, v in BOARD.model.params.items()}))
NAMES = list(BOARD.model.params)


def seconds(call):
    """Of the processor, so that other work on the machine counts for little."""
    start = time.process_time()
    call()
    return time.process_time() - start


def step_test(rows):
    """With no readings, a replay is the plant's free run. Noise on the heaters disturbs it."""
    rng, t = np.random.default_rng(0), BOARD.model.dt * np.arange(rows)
    u = np.repeat(rng.uniform(0, 100, (rows // 50, 2)), 50, axis=0)
    blind = sr.Log(t, u + rng.normal(0, 10, u.shape), np.full((rows, 2), np.nan))
    return sr.Log(t, u, sr.replay(BOARD, blind, X0, 0).x_hat[:, 2:] + rng.normal(0, 0.1, u.shape))


def fitted(log, method):
    found = sr.fit(GUESS, log, params=NAMES, x0=X0, method=method, progress=False)
    assert found.converged
    return found


def by_hand(log):
    """What one would write without the library. It returns the root mean square error of each reading."""

    def rates(x, u, gain1, gain2, ambient, cooling, exchange, sensor):
        flow = (x[0] - x[1]) / exchange
        heaters = gain1 * u[0] + (ambient - x[0]) / cooling, gain2 * u[1] + (ambient - x[1]) / cooling
        return np.array(
            [heaters[0] - flow, heaters[1] + flow, (x[0] - x[2]) / sensor, (x[1] - x[3]) / sensor]
        )

    def errors(unknowns):
        p, x, h, run = unknowns[:6].tolist(), unknowns[6:], BOARD.model.dt, []
        for u in log.u:
            run.append(x[2:])
            k1 = rates(x, u, *p)
            k2 = rates(x + h / 2 * k1, u, *p)
            k3 = rates(x + h / 2 * k2, u, *p)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u, *p))
        return (log.y - run).ravel()

    found = least_squares(errors, [*GUESS.model.params.values(), *X0], x_scale="jac")
    return np.sqrt(np.mean(found.fun.reshape(-1, 2) ** 2, axis=0))


def row_to_step(problem, x0):
    """The step is ordinary MPC's with the faster solver, as the kernels time it."""
    run = sr.simulate(sr.Controller(problem, x0, 0.01, objective="nominal", qp_solver="riccati"), 20_000)
    log, ratios = sr.Log(run.time, run.u, run.y), []
    controller = sr.Controller(problem, x0, 0.01, objective="nominal", qp_solver="riccati")
    for _ in range(15):
        row_us = 1e6 * seconds(lambda: sr.replay(problem, log, x0, 0.01)) / len(log)
        ratios.append(row_us / np.median(sr.simulate(controller, 500).step_us))
    return statistics.median(ratios)


def speed_up(rounds):
    log = step_test(600)
    ours, theirs = functools.partial(fitted, log, "simulation"), functools.partial(by_hand, log)
    np.testing.assert_allclose(ours().rms, theirs(), rtol=1e-3)
    return statistics.median(seconds(theirs) / seconds(ours) for _ in range(rounds))


def tasks(rows, folder):
    log, path = step_test(rows), Path(folder, f"{rows}.csv")
    np.savetxt(path, np.c_[log.t, log.u, log.y], "%.3f", ",")
    return {
        "read_log": lambda: sr.read_log(path, time=0, inputs=[1, 2], readings=[3, 4]),
        "replay": lambda: sr.replay(BOARD, log, X0, 1),
        "fit by simulation": lambda: fitted(log, "simulation"),
        "fit by prediction": lambda: fitted(log, "prediction"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round, and a tenth of the rows")
    rows, rounds = (100_000, 1) if parser.parse_args().quick else (1_000_000, 3)
    for name, problem, x0 in (("TCLab", BOARD, X0), ("reactor", sr.plants.reactor(), [1, 5, 0])):
        print(f"a row of replay / an ordinary step, {name}: {row_to_step(problem, x0):.3f} (at most 0.1)")
    print(f"least_squares over Python RK4 / fit: {speed_up(rounds + 2):.0f} (at least 20)")
    print(f"{rows:,} rows / {rows // 10:,} rows (at most 12)")
    with tempfile.TemporaryDirectory() as folder:
        short, long = tasks(rows // 10, folder), tasks(rows, folder)
        for name in short:
            short[name]()  # imports and compiles
            took = statistics.median(seconds(long[name]) / seconds(short[name]) for _ in range(rounds))
            memory = peak_bytes(long[name]) / peak_bytes(short[name])
            print(f"  {name}: time {took:.1f}, memory {memory:.1f}", flush=True)


if __name__ == "__main__":
    main()
