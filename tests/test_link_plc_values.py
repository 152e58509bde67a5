"""Missing, stale and rounded values, and variables that cannot do their job, for both links to PLCs."""

import math
import threading

import numpy as np
import pytest
from cases import REACTOR_START
from plc_runs import FULL, SAFE, Echo, follow, reading_of, run, started
from plc_servers import INPUTS, WORDS, ModbusPlc, OpcUaPlc, soon

import srmpc_nb as sr
from srmpc_nb import Status
from srmpc_nb.link import LinkError, Outcome


@pytest.fixture(scope="module", params=[ModbusPlc, OpcUaPlc])
def server(request):
    server = request.param()
    yield server
    server.close()


@pytest.fixture
def plc(server):
    yield server
    server.reset()


@pytest.fixture
def controller(reactor):
    return sr.Controller(reactor, *REACTOR_START)


def test_every_value_is_missing_while_the_counter_stands_still(plc):
    plc.values |= {"y": 1.0, "signal": 2.0}
    link = started(plc, **FULL, signals={"target": "signal"})
    assert link.measure(0, soon()).y == [1]
    plc.counts = False
    plc.values |= {"signal": 3.0, "a0": 4.0}
    stale = reading_of(link)
    assert np.isnan(stale.y) and stale.incomplete and "stands still" in link.fault
    assert stale.signals == {"target": 2} and stale.u_applied.tolist() == SAFE
    plc.counts = True
    fresh = link.measure(2, soon())
    assert (fresh.y, fresh.signals, fresh.u_applied[0], fresh.incomplete) == ([1], {"target": 3}, 4, False)


def test_a_counter_must_be_seen_to_move_and_may_then_rest_for_stale_after(plc):
    plc.counts = False
    link = started(plc, counter="counter", stale_after=1000)
    assert np.isnan(reading_of(link).y)
    tick = threading.Timer(0.05, plc.values.update, kwargs={"counter": 65535})
    tick.start()
    assert link.measure(1, soon()).y == [0] and link.measure(2, soon()).y == [0]
    link._moved_at -= 1000
    assert np.isnan(reading_of(link).y)


@pytest.mark.parametrize("fault", [math.nan, math.inf, 32767.0, "broken"])
def test_a_bad_value_is_a_missing_reading(plc, controller, fault):
    def spoil(sample):
        is_next = sample.number == 0
        plc.broken = {"y"} if is_next and fault == "broken" else set()
        plc.values["y"] = fault if is_next and fault != "broken" else 1.0

    plc.values["y"] = 1.0
    samples = run(controller, plc.link(readings=[plc.tag("y", valid=(0, 100))]), 3, spoil)
    assert [Status.MEASUREMENT_MISSING in sample.status for sample in samples] == [False, True, False]
    assert np.isnan(samples[1].reading.y) and samples[1].outcome is Outcome.APPLIED


def test_a_missing_applied_input_is_flagged_and_the_written_one_stands_in(plc):
    follow(plc)
    echo = Echo()
    samples = run(echo, plc.link(**FULL), 2, lambda sample: plc.values.update(a0=math.nan, a1=5.0))
    assert echo.told[1] == [1, 5, 3]
    assert [sample.status for sample in samples] == [0, Status.MEASUREMENT_MISSING]
    assert plc.values["status"] == Status.MEASUREMENT_MISSING


def test_there_is_no_reading_until_each_signal_has_had_a_value(plc):
    plc.values["signal"] = math.nan
    with pytest.raises(LinkError, match=r"5 lost.*gave nan"):
        run(Echo(), plc.link(signals={"target": "signal"}), 10)


def test_a_signal_acts_in_the_sample_that_reads_it(plc, reactor, controller):
    def set_target(target, of):
        of.set_reference(x_ref=[1, target, 0])

    plc.values |= {"y": 1.0, "signal": 5.0}
    samples = run(
        controller,
        plc.link(signals={"target": "signal"}),
        3,
        lambda sample: plc.values.update(signal=6.0 + sample.number),
        on_reading=lambda reading: set_target(reading.signals["target"], controller),
    )
    twin, u = sr.Controller(reactor, *REACTOR_START), SAFE
    for k, sample in enumerate(samples):
        set_target(5 + k, twin)
        twin.prepare(u)
        u = twin.feedback([1.0])
        assert np.array_equal(sample.answer, u)


def test_a_value_that_does_not_fit_saturates(plc):
    link = started(plc, inputs=[plc.tag("w0", scale=0.1), plc.tag("w1", scale=-2, offset=1), "single"])
    taken = link.apply(0, np.array([4000, 1e300, -1e39]), 0, soon())
    assert plc.get(["w0", "w1", "single"]) == [32767, -32768, float(np.finfo("float32").min)]
    assert taken[:2] == pytest.approx([3276.7, 65537])
    assert np.array_equal(link.measure(1, soon()).u_applied, taken)
    with pytest.raises(ValueError, match="u must"):
        link.apply(1, np.array([0, math.nan, 0]), 0, soon())


def test_rounding_stays_inside_the_bounds_of_the_moment(plc, controller):
    def narrow(sample):
        written.append(plc.get(["w0", "w1", "single"]))
        controller.set_bounds(u_min=[0, 20.01, 0], u_max=[0.19, 30, 0.1])

    controller.set_reference(u_ref=[50, 0, 50])
    controller.set_bounds(u_min=0, u_max=[0.3, 30, 0.1])
    plc.values["y"], written = 1.0, []
    link = plc.link(inputs=[plc.tag("w0", scale=0.1), plc.tag("w1", scale=0.1), "single"])
    controller.set_weights(R=1e4)
    samples = run(controller, link, 2, narrow, safe_input=[0, 0, 0])
    assert samples[0].answer[[0, 2]].tolist() == [0.3, 0.1] and samples[1].answer.tolist() == [
        0.19,
        20.01,
        0.1,
    ]
    assert written[0][0] == 3 and written[1][:2] == [1, 201]
    assert 0.1 - 1e-8 < written[1][2] < 0.1 < float(np.float32(0.1))


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (WORDS, {"u_max": 4e4}, r"inputs\[0\] cannot take its bound of 40000.*-32768 to 32767"),
        (WORDS, {"safe_input": [0, 1e5, 0]}, r"inputs\[1\] cannot take its safe_input"),
        (["u0", "u1", "switch"], {"u_max": 1}, r"inputs\[2\] is on or off"),
        (INPUTS, {"status": "switch"}, "status needs 0 to"),
        (
            INPUTS,
            {"readings": ["y", "signal"]},
            "readings of the link has 2 entries, but the controller has 1",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_write(plc, controller, inputs, options, message):
    options = dict(options)
    controller.set_bounds(u_max=options.pop("u_max", 100))
    safe_input = options.pop("safe_input", [0, 0, 0])
    with pytest.raises(ValueError, match=message):
        run(controller, plc.link(inputs=inputs, **options), 1, safe_input=safe_input)
    assert plc.writes == []


def test_discrete_inputs_keep_their_levels(plc, reactor):
    levels = {"feed1": sr.Discrete([0, (1.2, 3)]), "feed3": sr.Discrete([0, 0.5])}
    controller = sr.Controller(reactor.replace(discrete=levels), *REACTOR_START, objective="nominal")
    link = plc.link(inputs=["w0", "u1", plc.tag("switch", scale=0.5)])
    run(controller, link, 0, safe_input=[0, 0, 0])
    assert link.apply(0, np.array([1.2, 0, 0.5]), 0, soon()).tolist() == [2, 0, 0.5]
    assert plc.get(["w0", "switch"]) == [2, True]
    with pytest.raises(ValueError, match=r"inputs\[2\] cannot take its level of 0.5"):
        run(controller, plc.link(inputs=WORDS), 0, safe_input=[0, 0, 0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"readings": []}, TypeError, "readings must be a list"),
        ({"inputs": ["u0", 5]}, (TypeError, ValueError), r"inputs\[1\] must be a"),
        ({"write": "no"}, TypeError, "write must be True or False"),
        ({"write": False}, ValueError, "applied must be given with write=False"),
        ({"heartbeat": "heartbeat"}, ValueError, "applied must be given with a heartbeat"),
        ({"applied": ["a0"]}, ValueError, "applied must have 3 entries"),
        ({"inputs": ["u0", "u0"]}, ValueError, r"inputs\[0\] and inputs\[1\] overlap"),
        (FULL | {"counter": "heartbeat"}, ValueError, "heartbeat and counter overlap"),
        ({"signals": ["signal"]}, TypeError, "signals must map"),
        ({"stale_after": 1}, ValueError, "stale_after needs a counter"),
        ({"timeout": 0}, ValueError, "timeout must be"),
    ],
)
def test_a_bad_argument_is_named(plc, options, error, message):
    with pytest.raises(error, match=message):
        plc.link(**options)
