"""save, restore and reset."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import BACK_ENDS, LAMP_START, REACTOR_START, scalar_problem, twisted_problem

import srmpc_nb as sr

DATA = Path(__file__).parent / "data"


def changed_reactor(solver):
    controller = sr.Controller(sr.plants.reactor(), *REACTOR_START, qp_solver=solver)
    sr.simulate(controller, 30)
    controller.set_reference(x_ref=np.linspace([1, 5, 0], [1.2, 4, 0], 21))
    controller.set_bounds(u_max=[0.7, 0.2, 0.05])
    controller.set_params(k1=0.45)
    sr.simulate(controller, 5)
    controller.set_weights(Q=[2, 1, 1])
    return controller


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_a_new_process_continues_bit_for_bit(tmp_path, solver):
    controller = changed_reactor(solver)
    controller.save(tmp_path / "state")
    script = """
import sys, numpy as np, srmpc_nb as sr
controller = sr.Controller(sr.plants.reactor(), [0, 0, 0], 1, qp_solver=sys.argv[1])
controller.restore("state")
np.save("inputs", sr.simulate(controller, 100, seed=3).u)
"""
    subprocess.run([sys.executable, "-c", script, solver], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "inputs.npy"), sr.simulate(controller, 100, seed=3).u)


@pytest.mark.parametrize("solver", BACK_ENDS)
@pytest.mark.parametrize("prepared", [False, True])
def test_every_feature_survives_a_save_and_a_pickle(tmp_path, solver, prepared):
    features = {"input_delay": 2, "measure_every": [2, 3], "du_max": 0.05, "x_max": 0.1, "x_penalty": 5}
    problem = twisted_problem(np.random.default_rng(0), P_N=None, **features)
    controller, restored = (sr.Controller(problem, [0, 0], 0.1, qp_solver=solver) for _ in range(2))
    sr.simulate(controller, 13)
    if prepared:
        controller.prepare()
    controller.set_noise(V=0.02)
    controller.save(tmp_path / "state")
    restored.restore(tmp_path / "state")
    assert restored.params == controller.params
    assert restored.timing == controller.timing
    np.testing.assert_array_equal(restored.loss_gradient, controller.loss_gradient)
    runs = []
    for each in (restored, pickle.loads(pickle.dumps(controller)), controller):
        each.set_weights(Q=3)
        runs.append(sr.simulate(each, 40).u)
    np.testing.assert_array_equal(runs[0], runs[2])
    np.testing.assert_array_equal(runs[1], runs[2])


@pytest.mark.parametrize("solver", BACK_ENDS)
def test_a_reset_controller_is_a_new_one(solver):
    controller = changed_reactor(solver)
    controller.reset([1, 4, 0], 0.1)
    assert controller.timing.steps == 0
    new = sr.Controller(controller.problem, [1, 4, 0], 0.1, qp_solver=solver)
    np.testing.assert_array_equal(sr.simulate(controller, 100).u, sr.simulate(new, 100).u)


def test_a_version_1_file_opens_whole(reactor):
    """The file is `changed_reactor`, as the first release saved it."""
    controller, expected = sr.Controller(reactor, *REACTOR_START), changed_reactor("quadprog")
    controller.restore(DATA / "controller-v1.npz")
    assert (controller.timing.steps, controller.params["k1"], controller.problem.Q[0, 0]) == (35, 0.45, 2)
    runs = [sr.simulate(each, 400) for each in (controller, expected)]
    np.testing.assert_allclose(runs[0].u[300:], runs[1].u[300:], atol=1e-6)


def rewritten(content, **changes):
    arrays = dict(np.load(io.BytesIO(content))) | changes
    out = io.BytesIO()
    np.savez(out, **{name: value for name, value in arrays.items() if value is not None})
    return out.getvalue()


DAMAGE = {
    "empty": (lambda content: b"", "damaged"),
    "cut short": (lambda content: content[: len(content) // 2], "damaged"),
    "text": (lambda content: b"hello", "damaged"),
    "newer": (lambda content: rewritten(content, version=4), "version 4, newer"),
    "a run": (lambda content: rewritten(content, format="srmpc_nb run"), "not a saved controller"),
    "a pickle": (lambda content: rewritten(content, **{"plan.x": np.array([{}])}), "damaged"),
    "an array missing": (lambda content: rewritten(content, **{"filter.cov": None}), "damaged.*cov"),
    "a wrong shape": (lambda content: rewritten(content, **{"plan.u": np.zeros(3)}), "damaged.*u is"),
    "a wild index": (
        lambda content: rewritten(content, **{"previews.next_row": np.array([-5, 0])}),
        "damaged",
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_bad_file_is_refused_by_name_and_changes_nothing(lamp, tmp_path, name):
    damage, message = DAMAGE[name]
    saved, controller, twin = (sr.Controller(lamp, *LAMP_START) for _ in range(3))
    sr.simulate(saved, 10)
    path = tmp_path / "state.npz"
    saved.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"state.npz.*{message}"):
        controller.restore(path)
    np.testing.assert_array_equal(sr.simulate(controller, 10).u, sr.simulate(twin, 10).u)


def test_a_flipped_bit_is_refused_or_harmless(lamp, tmp_path):
    controller, path, rng = sr.Controller(lamp, *LAMP_START), tmp_path / "state", np.random.default_rng(0)
    sr.simulate(controller, 10)
    controller.save(path)
    content, plan, refused = path.read_bytes(), controller.plan_u, 0
    for position in rng.integers(len(content), size=60):
        path.write_bytes(content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :])
        try:
            controller.restore(path)
        except ValueError:
            refused += 1
        np.testing.assert_array_equal(controller.plan_u, plan)
    assert refused > 30


def test_another_problems_file_is_refused(reactor, tmp_path):
    path = tmp_path / "state"
    sr.Controller(scalar_problem(), [0], 1).save(path)
    others = {
        "state_names": sr.Controller(reactor, *REACTOR_START),
        "horizon": sr.Controller(scalar_problem(horizon=9), [0], 1),
        "objective": sr.Controller(scalar_problem(), [0], 1, objective="nominal"),
        "R": sr.Controller(scalar_problem(R=2), [0], 1),
    }
    model = sr.Model.from_map(lambda x, u, p: [p[0] * x[0] - u[0]], nx=1, nu=1, params={"a": 0.9})
    others["the model's equations"] = sr.Controller(scalar_problem().replace(model=model), [0], 1)
    for cause, controller in others.items():
        with pytest.raises(ValueError, match=f"another problem: it differs in {cause}"):
            controller.restore(path)


def test_a_process_killed_while_saving_leaves_the_earlier_file(lamp, tmp_path):
    controller, path = sr.Controller(lamp, *LAMP_START), tmp_path / "state"
    sr.simulate(controller, 7)
    controller.save(path)
    script = """
import os, time, srmpc_nb as sr
def stall(descriptor):
    os.ftruncate(descriptor, 100)
    print("half written", flush=True)
    time.sleep(60)
controller = sr.Controller(sr.plants.lamp(), [0, 0], [0, 0.1])
os.fsync = stall
controller.save("state")
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() == b"half written\n"
        child.kill()
    controller.reset(*LAMP_START)
    controller.restore(path)
    assert controller.timing.steps == 7
