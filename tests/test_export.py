"""The exported C, built and run beside Python."""

import subprocess
from functools import partial

import numpy as np
import pytest
from cases import LAMP_START, REACTOR_START, STARTS, scalar_problem, twisted_problem
from compilers import ROOT, SANITIZERS, build, require
from sine_model import hand_derived_sine, looked_up_gain

import srmpc_nb as sr

LOST, APPLIED, REFERENCE, PREVIEW, BOUNDS, WEIGHTS, NOISE, PARAMETER, STATE = range(1, 10)
EVENTS = {60: LOST, 90: APPLIED, 150: REFERENCE, 220: PREVIEW, 280: BOUNDS, 320: WEIGHTS, 360: NOISE}
EVENTS |= {400: PARAMETER, 440: STATE}


def python_step(controller, event, values, y):
    if event == LOST:
        controller.prepare()
    elif event in (REFERENCE, PREVIEW):
        controller.set_reference(x_ref=values)
    elif event == BOUNDS:
        controller.set_bounds(u_max=values)
    elif event == WEIGHTS:
        controller.set_weights(Q=values)
    elif event == NOISE:
        controller.set_noise(V=values)
    elif event == PARAMETER:
        controller.set_params({list(controller.params)[values[0]]: values[1]})
    controller.prepare(values if event == APPLIED else None)
    u = controller.feedback_state(y) if event == STATE else controller.feedback(y)
    return np.r_[u, controller.status]


def c_step(driver, nu, event, values, y):
    driver.stdin.write(np.r_[float(event), np.ravel(values), y].tobytes())
    driver.stdin.flush()
    return np.frombuffer(driver.stdout.read(8 * (nu + 1)))


def closed_loop(problem, x, step):
    """500 samples with every kind of event, on a plant of its own. Returns the inputs and the flags."""
    model, rng, log = problem.model, np.random.default_rng(0), []
    moved, parameter = 1.02 * problem.x_ref + 0.02, 1 % len(model.params)
    sent = [problem.u_ref.clip(problem.u_min, problem.u_max)] * (problem.input_delay + 1)
    for k in range(500):
        event = EVENTS.get(k, 0)
        values = {
            APPLIED: 0.9 * sent[-1],
            REFERENCE: moved,
            PREVIEW: np.linspace(moved, problem.x_ref, problem.horizon + 1),
            BOUNDS: np.minimum(problem.u_max, np.abs(sent[-1]) + 5),
            WEIGHTS: 1.5 * problem.Q,
            NOISE: 2 * problem.V,
            PARAMETER: [parameter, 1.01 * list(model.params.values())[parameter]],
        }.get(event, [])
        y = model.measure(x, sent[-1 - problem.input_delay]) if problem.C is None else problem.C @ x
        y += rng.normal(0, np.diag(problem.V) ** 0.5)
        y[0] = np.nan if k % 37 == 5 else 1e30 if k == 120 else y[0]
        log.append(step(event, values, x if event == STATE else y))
        sent.append(log[-1][:-1])
        x = model.step(x, sent[-1 - problem.input_delay]) + rng.normal(0, np.diag(problem.W) ** 0.5)
        x[0] += 0.5 * (k == 470)
    return np.array(log)


def every_feature(integrator, **options):
    features = {"du_max": 0.05, "x_max": 0.1, "x_penalty": 5, "barrier": 1e-3, "u_min": -0.4, "angles": [1]}
    features |= {"input_delay": 2, "measure_every": [1, 3]}
    problem = twisted_problem(np.random.default_rng(0), integrator, **features)
    return sr.Controller(problem, [0, 0], 0.1, qp_solver="riccati", **options)


def shipped(name):
    return lambda: sr.Controller(getattr(sr.plants, name)(), *STARTS[name], qp_solver="riccati")


CONTROLLERS = {
    **{name: shipped(name) for name in STARTS},
    "implicit": lambda: every_feature("implicit", iterations=3, hold_gradient=True, outlier_gate=5),
    "criterion E": lambda: every_feature("rk4", objective=sr.ExperimentDesign("E", 1), iterations=2),
    "criterion A": lambda: every_feature("rk4", objective=sr.ExperimentDesign("A", [1, 2, 3])),
    "nominal": lambda: every_feature("rk4", objective="nominal"),
    "smallest": lambda: sr.Controller(scalar_problem(horizon=1), [0], 1, qp_solver="riccati"),
}


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.slow("implicit", "criterion", "tclab", "cart_pole")
def test_c_follows_python_under_the_sanitizers(name, tmp_path):
    require("cc", "c++")
    controller = CONTROLLERS[name]()
    sr.export_c(controller, tmp_path, "plant")
    sources, program = [ROOT / "tests/c/export_driver.c", tmp_path / "plant.c"], tmp_path / "driver"
    build("cc", "-std=c99", *SANITIZERS, *sources, "-lm", "-o", program, include=tmp_path)
    build("c++", "-x", "c++", "-fsyntax-only", *sources, include=tmp_path)
    problem, x0 = controller.problem, controller.x_hat
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        found = closed_loop(problem, x0, partial(c_step, driver, problem.model.nu))
    assert driver.returncode == 0
    expected = closed_loop(problem, x0, partial(python_step, controller))
    np.testing.assert_array_equal(found[:, -1], expected[:, -1])
    assert len(set(expected[:, -1])) >= 3
    np.testing.assert_allclose(found, expected, atol=1e-8, rtol=1e-8)


def test_two_controllers_in_one_program_with_no_heap_or_globals(reactor, lamp, tmp_path):
    require("nm")
    first = sr.Controller(reactor, *REACTOR_START, qp_solver="riccati", budget_us=100)
    second = sr.Controller(lamp, *LAMP_START, qp_solver="riccati")
    second.prepare()
    for controller, name in ((first, "reactor"), (second, "lamp")):
        sr.export_c(controller, tmp_path, name)
        build(
            "cc",
            "-std=c99",
            "-O2",
            "-c",
            tmp_path / f"{name}.c",
            "-o",
            tmp_path / f"{name}.o",
            include=tmp_path,
        )
    symbols = [
        line.split()[-2:]
        for line in subprocess.check_output(["nm", tmp_path / "reactor.o"], text=True).splitlines()
    ]
    assert not [name for kind, name in symbols if kind in "BbDdC"]
    assert {name.strip("_") for kind, name in symbols if kind == "U"} <= {
        "memcpy",
        "memmove",
        "memset",
        "sqrt",
        "floor",
        "ldexp",
        "log",
        "stack_chk_fail",
    }
    objects, program = [tmp_path / "reactor.o", tmp_path / "lamp.o"], tmp_path / "both"
    build(
        "c++",
        "-x",
        "c++",
        ROOT / "tests/c/two_controllers.c",
        "-x",
        "none",
        *objects,
        "-o",
        program,
        include=tmp_path,
    )
    first.prepare()
    found = [float(word) for word in subprocess.check_output([program]).split()]
    np.testing.assert_allclose(found, [*first.feedback([1.0]), *second.feedback([0.0])], atol=1e-12)


def test_names_cannot_break_out_of_a_comment(tmp_path):
    nasty = "*/\n#error escaped\n/* ??/\n\\ é $name"
    names = {"state_names": [nasty], "input_names": ["u*"], "params": {nasty: 0.9}}
    model = sr.Model.from_map(lambda x, u, p: [p[0] * x[0] + u[0]], nx=1, nu=1, **names)
    sr.export_c(
        sr.Controller(scalar_problem().replace(model=model), [0], 1, qp_solver="riccati"), tmp_path, "x"
    )
    assert "#error escaped" in (tmp_path / "x.h").read_text()
    build("cc", "-std=c99", "-fsyntax-only", tmp_path / "x.c", include=tmp_path)


def test_what_cannot_be_exported_is_refused(lamp, tmp_path):
    controller = sr.Controller(lamp, *LAMP_START, qp_solver="riccati")
    for name in ("", "2fast", "a-b", "../x", "é", "x\n", "int", "math", "size", "srmpc_status", None):
        with pytest.raises(ValueError, match="name must be a C identifier"):
            sr.export_c(controller, tmp_path, name)
    with pytest.raises(ValueError, match='needs qp_solver="riccati"'):
        sr.export_c(sr.Controller(lamp, *LAMP_START), tmp_path, "lamp")
    untraced = sr.Problem(hand_derived_sine(looked_up_gain, False), horizon=8, Q=1, R=2, W=0.1, V=0.1)
    with pytest.raises(ValueError, match="export_c needs functions that can be traced"):
        sr.export_c(sr.Controller(untraced, [0], 1, qp_solver="riccati"), tmp_path, "sine")
    assert not list(tmp_path.iterdir())
