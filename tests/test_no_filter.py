"""`filter="none"`, for a state that comes from outside."""

import copy

import numpy as np
import pytest
from exported import REFUSED, Exported

import srmpc_nb as sr

PROBLEM, START = sr.plants.cart_pole(), [0, 0.2, 0, 0]


def made(filter="none", problem=PROBLEM, **options):
    return sr.Controller(
        problem, START, 0.01, filter=filter, **{"objective": "nominal", "qp_solver": "riccati"} | options
    )


def states():
    """Of a closed loop, with a lost entry, a lost sample and an overload code."""
    rows = sr.simulate(made("ekf"), 40).x
    rows[10, 1], rows[20], rows[30, 0] = np.nan, np.nan, 9.9e37
    return rows


def steps(controller, rows):
    found = []
    for x in rows:
        controller.prepare()
        found.append([*controller.feedback_state(x), controller.status])
    return np.array(found)


def test_the_inputs_and_flags_are_those_of_a_controller_with_a_filter():
    rows = states()
    own = steps(made(), rows)
    assert own == pytest.approx(steps(made("ekf"), rows), abs=1e-12)
    assert own[[10, 30], -1].tolist() == [sr.Status.MEASUREMENT_MISSING, sr.Status.MEASUREMENT_REJECTED]


def test_it_is_saved_copied_and_recorded(tmp_path):
    rows, controller, other = states(), made(), made()
    recorder = sr.Recorder(controller, 1)
    steps(controller, rows[:15])
    recorder.record()
    assert recorder.run().x_hat[0] == pytest.approx(rows[14])
    controller.save(tmp_path / "saved")
    other.restore(tmp_path / "saved")
    runs = [steps(each, rows[15:]) for each in (copy.copy(controller), other, controller)]
    assert runs[0] == pytest.approx(runs[2]) and runs[1] == pytest.approx(runs[2])
    with pytest.raises(ValueError, match="differs in filter"):
        made("ekf").restore(tmp_path / "saved")


def test_the_c_gives_the_same_inputs_with_no_filter_in_it(tmp_path):
    rows, chip, u, found = states(), Exported(made()), np.zeros(1), []
    for k, x in enumerate(rows):
        chip.prepare()
        assert chip.call("feedback", x, u) == chip.call("feedback_state", x, np.eye(4), u) == REFUSED
        status = chip.call("feedback_state", x, None, u)
        found.append([u[0], status])
        if k == 35:
            saved = chip.saved()
    assert np.array(found) == pytest.approx(steps(made(), rows), abs=1e-8)
    assert chip.call("reset", np.array(START, float), np.eye(4)) == chip.restore(saved) == 0
    chip.prepare()
    chip.call("feedback_state", rows[36], None, u)
    assert u[0] == pytest.approx(found[36][0], abs=0.01)
    own, whole = (sr.export_c(made(each), tmp_path / each, "cart") for each in ("none", "ekf"))
    assert own.ram_bytes < whole.ram_bytes - 5 * 16 * 8
    assert ["filter_gain" in (tmp_path / each / "cart.c").read_text() for each in ("none", "ekf")] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    "option", [{"objective": None}, {"adapt": True}, {"window": 3}, {"outlier_gate": 5}], ids=str
)
def test_options_that_need_a_filter_are_refused(option):
    with pytest.raises(ValueError, match=f'filter="none" cannot go with .*{next(iter(option))}'):
        made(**option)


def test_calls_that_need_a_filter_are_refused(tmp_path):
    controller = made()
    controller.prepare()
    log = sr.Log([0, 1], [0, 0], np.zeros((2, len(controller.innovation))))
    for call in (
        lambda: controller.feedback(log.y[0]),
        lambda: controller.feedback_state(START, cov=1),
        lambda: controller.cov,
        lambda: controller.plan_cov,
        lambda: sr.simulate(controller, 5),
        lambda: sr.compare({"it": controller}, 5),
        lambda: sr.replay(PROBLEM, log, START, 1, filter="none"),
        lambda: sr.export_fmu(controller, tmp_path / "cart.fmu", "cart"),
    ):
        with pytest.raises(ValueError, match="needs a filter"):
            call()
    assert np.isfinite(controller.feedback_state(START)).all()


def test_it_exports_in_single_precision():
    chip, u, x = Exported(made(), "single"), np.zeros(1, np.float32), states()[0]
    chip.prepare()
    assert chip.call("feedback_state", x, None, u) == 0
    assert u[0] == pytest.approx(steps(made(), [x])[0, 0], rel=1e-3)
