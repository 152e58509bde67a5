"""`compare`: its statistics against SciPy's, and its results against plain `simulate`."""

import copy
import io
import json
import subprocess
import sys
import tracemalloc
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from allocations import held_bytes, result_in_a_new_process
from cases import scalar_model
from distributed import Client, LocalCluster
from scipy import stats

import srmpc_nb as sr

STEPS, SEEDS = 60, (3, 1, 4, 15, 9)


def lamp_controllers(lamp):
    return {
        name: sr.Controller(lamp, [0, 0], [0, 0.1], objective=name) for name in ("nominal", "self-reflective")
    }


def campaign(controllers, **options):
    return sr.compare(controllers, STEPS, **{"seeds": SEEDS, "progress": False} | options)


@pytest.fixture(scope="module")
def controllers(lamp):
    return lamp_controllers(lamp)


@pytest.fixture(scope="module")
def in_process(controllers):
    return campaign(controllers, workers=1)


@pytest.fixture(scope="module")
def unstable():
    """With inputs of at most 1, a state beyond 2 never comes back."""
    problem = sr.Problem(scalar_model().with_params(a=1.5), horizon=10, Q=1, R=0.1, W=0.25, V=1e-4)
    limits = {"strong": 100, "weak $^$": 1, "stuck": 0}
    return {
        name: sr.Controller(problem.replace(u_min=-limit, u_max=limit), [0], 0.01, objective="nominal")
        for name, limit in limits.items()
    }


class LazyExecutor(Executor):
    """Runs a call only when its result is asked for, and so sees how many are waiting."""

    def __init__(self, fail_at=None):
        self.fail_at, self.waiting, self.most, self.done = fail_at, set(), 0, 0

    def submit(self, function, *arguments):
        future = Future()

        def result():
            self.waiting.remove(future)
            del future.result
            self.done += 1
            if self.done == self.fail_at:
                raise RuntimeError("the worker died")
            return function(*arguments)

        future.result = result
        self.waiting.add(future)
        self.most = max(self.most, len(self.waiting))
        return future


def test_each_seed_is_a_simulation_from_the_controllers_present_state(lamp):
    controllers = lamp_controllers(lamp.replace(u_max=[2, 0.9]))
    for controller in controllers.values():
        sr.simulate(controller, 7, seed=99)
        controller.set_reference(x_ref=[0, 0.5])
    untouched = copy.deepcopy(controllers)
    options = {"noise": "uniform", "true_x0": [0.1, -1], "plant": lamp.model.with_params(leak=0.3)}
    result = campaign(controllers, workers=1, **options)
    for name, controller in untouched.items():
        runs = [sr.simulate(copy.deepcopy(controller), STEPS, seed=seed, **options) for seed in SEEDS]
        assert result.costs[name].tolist() == [run.mean_cost for run in runs]
        assert controllers[name].timing.steps == 7
        np.testing.assert_equal(sr.simulate(controllers[name], 5).u, sr.simulate(controller, 5).u)


def test_intervals_are_scipys(in_process):
    nominal, reflective = in_process.costs.values()
    for found, test in (
        (in_process.mean_cost("nominal"), stats.ttest_1samp(nominal, 0)),
        (in_process.difference("self-reflective"), stats.ttest_rel(reflective, nominal)),
        (in_process.difference("nominal", "self-reflective"), stats.ttest_rel(nominal, reflective)),
    ):
        ends = [found.mean - found.margin, found.mean + found.margin]
        np.testing.assert_allclose(ends, test.confidence_interval(0.95), rtol=1e-9)
        assert found.runs == len(SEEDS)
    assert str(in_process.difference("self-reflective")) in str(in_process)


def test_one_seed_has_no_margin(controllers):
    result = campaign(controllers, seeds=1, workers=1)
    assert np.isnan(result.mean_cost("nominal").margin)
    assert "nan" not in str(result)


def test_flags_and_step_times_are_reported(lamp):
    result = campaign({"late": sr.Controller(lamp, [0, 0], [0, 0.1], budget_us=1e-6)}, workers=1)
    assert result.flags["late"][sr.Status.OVER_BUDGET] == STEPS * len(SEEDS)
    assert f"OVER_BUDGET {STEPS * len(SEEDS)}" in str(result)
    times = result.step_times["late"]
    assert 0 < times.median_us <= times.p99_us <= times.worst_us


def test_diverged_runs_are_reported_and_not_averaged_in(unstable):
    result = sr.compare(unstable, 150, seeds=20, workers=1, progress=False)
    runs = [
        sr.simulate(copy.deepcopy(unstable["weak $^$"]), 150, seed=seed, from_prior=True)
        for seed in range(20)
    ]
    lost = tuple(seed for seed, run in enumerate(runs) if abs(run.x[-1, 0]) > 100)
    kept = [seed for seed in range(20) if seed not in lost]
    assert {runs[seed].diverged for seed in lost} == {True, False}  # some ended while running away
    assert result.costs["weak $^$"].tolist() == [run.mean_cost for run in runs]
    assert result.diverged == {"strong": (), "weak $^$": lost, "stuck": tuple(range(20))}
    costs = np.array([runs[seed].mean_cost for seed in kept])
    assert result.mean_cost("weak $^$").mean == pytest.approx(costs.mean())
    assert result.difference("weak $^$").mean == pytest.approx((costs - result.costs["strong"][kept]).mean())
    assert result.difference("weak $^$").runs == len(kept)
    assert result.mean_cost("stuck").runs == 0
    assert f"weak $^$ DIVERGED in {len(lost)} of 20 runs (seeds {lost[0]}" in str(result)

    plt.switch_backend("agg")
    figure = result.plot()
    figure.savefig(io.BytesIO())
    plt.close(figure)
    assert figure.axes[0].get_yticklabels()[2].get_text() == "stuck\n20 of 20 diverged"
    dots = [line.get_xdata() for line in figure.axes[0].lines if line.get_marker() == "."]
    np.testing.assert_equal(dots, [result.costs["strong"], costs, []])


def test_threads_give_the_same_results(controllers, in_process):
    with ThreadPoolExecutor(3) as executor:
        result = campaign(controllers, executor=executor)
        assert executor.submit(int, "1").result() == 1  # still the caller's to use
    np.testing.assert_equal(result.costs, in_process.costs)
    assert result.flags == in_process.flags


def test_a_dask_cluster_gives_the_same_results(controllers, in_process):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        result = campaign(controllers, executor=client.get_executor())
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) == 2 * len(SEEDS)
    np.testing.assert_equal(result.costs, in_process.costs)
    assert result.flags == in_process.flags


def test_worker_processes_give_the_same_results_from_a_script_with_no_main_guard(in_process, tmp_path):
    (tmp_path / "script.py").write_text(f"""
import json, os
import srmpc_nb as sr
print("started")
os.register_at_fork(before=lambda: print("forked")) if hasattr(os, "fork") else None
controllers = {{
    name: sr.Controller(sr.plants.lamp(), [0, 0], [0, 0.1], objective=name)
    for name in ("nominal", "self-reflective")
}}
result = sr.compare(controllers, {STEPS}, seeds={SEEDS}, workers=2)
print(json.dumps({{name: costs.tolist() for name, costs in result.costs.items()}}))
""")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *before, costs = done.stdout.splitlines()
    assert before == ["started"]
    assert json.loads(costs) == {name: costs.tolist() for name, costs in in_process.costs.items()}
    assert "10/10" in done.stderr  # the progress bar


def memory_of_a_campaign():
    """The bytes held after 8 runs and after 48, and the most calls that waited."""
    controllers, held = lamp_controllers(sr.plants.lamp()), []

    class Weighing(LazyExecutor):
        def submit(self, *call):
            if self.done in (8, 48):
                held.append(held_bytes())
            return super().submit(*call)

    executor = Weighing()
    sr.compare(controllers, 200, seeds=1, workers=1, progress=False)  # imports and compiles, untraced
    tracemalloc.start()
    sr.compare(controllers, 200, seeds=30, workers=1, executor=executor, progress=False)
    return *held, executor.most


@pytest.mark.slow
def test_few_calls_wait_and_no_run_is_kept():
    early, late, waiting = result_in_a_new_process(memory_of_a_campaign)
    assert waiting == 4
    column = 200 * 8
    assert late - early < 40 * column / 4


def test_a_failure_is_raised_and_cancels_what_waits(controllers):
    executor = LazyExecutor(fail_at=3)
    with pytest.raises(RuntimeError, match="the worker died"):
        campaign(controllers, seeds=1000, workers=2, executor=executor)
    assert len(executor.waiting) == 7
    assert all(future.cancelled() for future in executor.waiting)


def test_an_unfair_contest_is_warned_of(lamp, controllers, recwarn):
    retuned = controllers | {"retuned": sr.Controller(lamp.replace(W=0.2), [0, 1], [0, 0.1])}
    campaign(retuned, seeds=1, workers=1, plant=lamp, true_x0=[0, 0])
    assert not recwarn.list
    with pytest.warns(UserWarning, match="'retuned' and 'nominal' differ in the starting state, the true W"):
        campaign(retuned, seeds=1, workers=1)


@pytest.mark.parametrize(
    ("changes", "error", "complaint"),
    [
        ({"controllers": []}, TypeError, "controllers must map names"),
        ({"controllers": {}}, ValueError, "at least one Controller"),
        ({"controllers": {"a": "nominal"}}, TypeError, "got 'a': 'nominal'"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"seeds": 0}, ValueError, "seeds must be at least 1"),
        ({"seeds": 2.5}, TypeError, "seeds must be an integer"),
        ({"seeds": []}, ValueError, "at least one seed"),
        ({"seeds": [1, -1]}, ValueError, "each of seeds"),
        ({"seeds": [1, 2, 1]}, ValueError, "1 comes 2 times"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"executor": "dask"}, TypeError, "executor must be"),
        ({"noise": "pink"}, ValueError, "noise must be"),
        ({"true_x0": [1, 2, 3]}, ValueError, "true_x0 must have shape"),
    ],
)
def test_bad_arguments_are_refused_before_any_work_is_sent(controllers, changes, error, complaint):
    executor = LazyExecutor()
    with pytest.raises(error, match=complaint):
        sr.compare(**{"controllers": controllers, "steps": 5, "executor": executor} | changes)
    assert executor.most == 0


def test_an_unknown_name_lists_the_known_ones(in_process):
    with pytest.raises(KeyError, match=r"'nominl'.*'nominal', 'self-reflective'"):
        in_process.mean_cost("nominl")
