"""What both links to PLCs must do, against real servers.

The plant moves when the test says so, and a deadline is short only where it is meant to pass.
"""

import math
import socket
import threading
import time

import numpy as np
import pytest
from cases import REACTOR_START
from plc_runs import FULL, SAFE, Echo, U, error_of, follow, run, started
from plc_servers import APPLIED, INPUTS, PATIENCE, ModbusPlc, OpcUaPlc, eventually, soon

import srmpc_nb as sr
from srmpc_nb.link import LinkError, Outcome, RealTimeLoop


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


@pytest.mark.parametrize("options", [{}, FULL], ids=["bare", "full"])
def test_the_closed_loop_equals_the_direct_one(plc, reactor, controller, options):
    noise, start = 0.05 * np.random.default_rng(0).normal(size=41), REACTOR_START[0] + [0.2, -1, 0.1]
    twin, x, u, direct = sr.Controller(reactor, *REACTOR_START), start, SAFE, []
    for k in range(40):
        twin.prepare(u)
        u = twin.feedback([x[0] + noise[k]])
        x = reactor.model.step(x, u)
        direct.append([*u, *x, twin.status])
    linked = [[0, 0, 0, *start, 0]]

    def advance(sample):
        u = plc.get(APPLIED if options else INPUTS)
        x = reactor.model.step(linked[-1][3:6], u)
        linked.append([*u, *x, plc.values["status"] if options else sample.status])
        plc.values["y"] = x[0] + noise[sample.number + 1]

    follow(plc)
    plc.values |= {"y": start[0] + noise[0], **dict(zip(APPLIED, SAFE, strict=True))}
    recorder = sr.Recorder(controller, 40)
    samples = run(controller, plc.link(**options), 40, advance, recorder=recorder)
    assert np.array_equal(linked[1:], direct) and np.ptp(direct, axis=0)[:6].min() > 0
    assert {sample.outcome for sample in samples} == {Outcome.APPLIED}
    assert np.array_equal(recorder.run().u, np.array(direct)[:, :3])
    assert plc.get(INPUTS) == SAFE


def test_it_survives_a_server_that_stalls_dies_and_comes_back(plc, controller):
    def restart():
        plc.values |= dict.fromkeys([*INPUTS, "heartbeat"], 0)
        plc.writes.clear()
        plc.start()

    def stop():
        raise KeyboardInterrupt

    script = [(Outcome.APPLIED, plc.stall), (Outcome.LOST, plc.resume), (Outcome.APPLIED, plc.kill)]
    script += [(Outcome.LOST, restart), (Outcome.APPLIED, stop)]
    streak, until = [], soon(3 * PATIENCE)

    def play(sample):
        assert time.perf_counter() < until, f"stuck with {len(script)} steps to go: {link.fault}"
        streak.extend([sample] if sample.outcome is script[0][0] else [])
        if len(streak) == 7:  # more than max_lost
            streak.clear()
            script.pop(0)[1]()

    follow(plc)
    plc.values["y"] = 1.0
    link = plc.link(**FULL, timeout=1)
    with pytest.raises(KeyboardInterrupt) as stopped:
        run(controller, link, None, play, deadline=0.2, reconnect_timeout=math.inf)
    assert not hasattr(stopped.value, "__notes__")
    written = [values["u0"] for values in plc.writes if "u0" in values]
    assert written[0] == SAFE[0] and len(set(written)) > 2  # the safe input first, and then control
    assert plc.get(INPUTS) == plc.get(APPLIED) == SAFE


def test_it_keeps_a_real_clock(plc, controller):
    def stop_after_five(sample):
        assert time.perf_counter() < until
        if sample.outcome is Outcome.APPLIED:
            assert plc.get(INPUTS) == list(sample.answer) and sample.latency_us < 40e3
            applied.append(sample)
        if len(applied) == 5:
            raise KeyboardInterrupt

    plc.values["y"], applied, until = 1.0, [], soon()
    options = {"period": 0.05, "deadline": 0.04, "check_period": False, "max_lost": 1000}
    with pytest.raises(KeyboardInterrupt):
        run(controller, plc.link(), None, stop_after_five, **options)
    assert plc.get(INPUTS) == SAFE


def test_a_write_past_its_deadline_resets_the_connection(plc):
    def is_reset():
        """A write that was never sent, because the machine was busy, leaves nothing to discard."""
        plc.resume()
        link.measure(0, soon())
        line = link._session._transport.get_extra_info("socket")
        assert line.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER)
        plc.stall()
        assert link.apply(0, U, 0, soon(0.05)) is None
        eventually(link._session._job.done)
        return line.fileno() == -1

    link = started(plc)
    assert eventually(is_reset)


def test_a_short_outage_needs_no_reconnect_timeout(plc):
    link = started(plc)
    plc.kill()
    assert link.measure(0, soon(0.1)) is None and str(plc.port) in link.fault
    plc.start()
    assert link.measure(1, soon()).u_applied.tolist() == SAFE and link.fault is None


def test_a_connection_closed_between_samples_costs_no_sample(plc):
    def hang_up(sample):
        plc.kill()
        plc.start()

    samples = run(Echo(), plc.link(), 3, hang_up)
    assert [sample.outcome for sample in samples] == [Outcome.APPLIED] * 3


def test_a_plc_that_stays_away_ends_the_run_with_the_cause(plc):
    link = started(plc)
    loop = RealTimeLoop(Echo(), link, period=0, deadline=0.05, safe_input=SAFE, safe_timeout=PATIENCE)

    def pull(sample):
        plc.kill()
        loop._safe_timeout = 0.1

    with pytest.raises(LinkError, match=r"No input was confirmed") as caught:
        loop.run(on_sample=pull)
    assert "baud" not in str(caught.value) and "safe input was not confirmed" in caught.value.__notes__[0]
    assert eventually(lambda: link.measure(0, soon(0.1)) or "Cannot connect" in link.fault)


@pytest.mark.parametrize("is_connected", [True, False])
def test_no_call_waits_for_a_stalled_server(plc, is_connected):
    link = started(plc) if is_connected else plc.link()
    plc.stall()
    overshoots = []
    for _ in range(3):
        times = [time.perf_counter()]
        assert link.measure(0, soon(0.05)) is None
        times.append(time.perf_counter())
        assert link.apply(0, U, 0, soon(0.05)) is None
        times.append(time.perf_counter())
        with pytest.raises(LinkError, match="did not answer in time"):
            link.make_safe(np.array(SAFE), soon(0.05))
        overshoots.append(np.diff([*times, time.perf_counter()]) - 0.05)
    assert np.max(overshoots) < PATIENCE / 3 and np.min(overshoots, axis=0).max() < 0.5


def test_a_late_write_is_not_repeated_has_no_heartbeat_and_yields_to_the_safe_input(plc):
    link = started(plc, **FULL)
    plc.writes.clear()
    plc.stall()
    assert link.apply(0, U, 0, soon(0.1)) is None
    wake = threading.Timer(0.2, plc.resume)
    wake.start()
    link.make_safe(np.array(SAFE), soon())
    wake.join()
    link.measure(1, soon())
    assert [values["u0"] for values in plc.writes if "u0" in values] in ([U[0], SAFE[0]], [SAFE[0]])
    assert sum("heartbeat" in values for values in plc.writes) == 1 and plc.get(INPUTS) == SAFE


def test_an_input_whose_time_has_passed_is_never_sent(plc):
    link = started(plc)
    plc.writes.clear()
    assert link.apply(0, U, 0, soon(-1)) is None
    plc.stall()
    assert link.measure(1, soon(0.05)) is None
    assert link.apply(1, U, 0, soon(0.05)) is None
    plc.values["y"] = 5.0
    plc.resume()
    eventually(lambda: link._session._job.done())
    plc.values["y"] = 6.0
    assert link.measure(2, soon()).y == [6]  # and not the late answer
    assert plc.writes == []


def test_a_safe_input_that_takes_several_deadlines_gets_through(plc):
    link = started(plc, **FULL)
    link.apply(0, U, 0, soon())
    plc.delay = 0.08

    def is_confirmed():
        try:
            return link.make_safe(np.array(SAFE), soon(0.05)) is not None
        except LinkError:
            return False

    eventually(is_confirmed)
    assert plc.get(INPUTS) == SAFE


def test_a_refused_write_has_no_heartbeat_and_is_not_believed(plc):
    def break_or_mend(sample):
        plc.broken = {"u2"} if sample.number == 0 else set()
        plc.values |= dict(zip(APPLIED, SAFE, strict=True)) if sample.number == 0 else {}
        beats.append(plc.values["heartbeat"])
        faults.append(link.fault)

    follow(plc)
    echo, link, beats, faults = Echo(), plc.link(**FULL), [], []
    samples = run(echo, link, 4, break_or_mend)
    assert [sample.outcome.value for sample in samples] == ["applied", "unconfirmed", "applied", "applied"]
    assert beats[0] == beats[1] != beats[2] != beats[3]
    assert echo.told == [SAFE, SAFE, SAFE, list(U)]
    assert "refused to write" in faults[1] and faults[2] is None


def test_one_refused_input_does_not_keep_the_others_from_being_safe(plc):
    link = started(plc, **FULL)
    link.apply(0, U, 0, soon())
    plc.broken, beat = {"u0"}, plc.values["heartbeat"]
    error_of(link, "refused to write")
    assert plc.get(["u0", "u2", "heartbeat"]) == [U[0], SAFE[2], beat]


def test_the_heartbeat_comes_last_goes_on_from_the_plcs_and_wraps(plc):
    plc.values["heartbeat"] = 32765
    run(Echo(), plc.link(**FULL), 2)
    seen = {}
    for values in plc.writes:
        if "heartbeat" in values:
            assert len(values) == 1 and set(INPUTS) <= seen.keys()
        seen = {} if "heartbeat" in values else seen | values
    assert [values["heartbeat"] for values in plc.writes if "heartbeat" in values] == [32766, 32767, 0, 1]


def test_a_heartbeat_of_one_bit_toggles(plc):
    run(Echo(), plc.link(applied=APPLIED, heartbeat="switch"), 2)
    assert [values["switch"] for values in plc.writes if "switch" in values] == [True, False, True, False]


def test_advice_writes_nothing_and_follows_the_operator(plc, reactor, controller):
    def operate(number):
        plc.values |= {"y": 1 + 0.01 * number, "a0": 0.6, "a1": 0.02 * number, "a2": 0.01}

    operate(0)
    samples = run(controller, plc.link(**FULL, write=False), 6, lambda sample: operate(sample.number + 1))
    twin = sr.Controller(reactor, *REACTOR_START)
    for k, sample in enumerate(samples):
        twin.prepare([0.6, 0.02 * k, 0.01])
        assert np.array_equal(sample.answer, twin.feedback([1 + 0.01 * k]))
        assert sample.outcome is Outcome.ADVISED and sample.u.tolist() == [0.6, 0.02 * k, 0.01]
    assert plc.writes == []


def test_advice_does_not_take_an_outage_for_the_safe_input(plc):
    def outage(sample):
        if sample.outcome is Outcome.ADVISED:
            plc.kill()
        elif not plc.is_up:
            lost.append(sample)
        if len(lost) == 5:
            raise KeyboardInterrupt

    plc.values |= dict(zip(APPLIED, [7, 8, 9], strict=True))
    echo, link, lost = Echo(), plc.link(applied=APPLIED, write=False), []
    with pytest.raises(KeyboardInterrupt):
        run(echo, link, None, outage, deadline=0.2, max_lost=3, reconnect_timeout=math.inf)
    assert len(echo.told) > 4 and all(told == [7, 8, 9] for told in echo.told)


def test_the_controller_is_told_when_the_plc_overrides_it(plc):
    def override(sample):
        plc.values |= {"u1": 9.0} if sample.number == 1 else {}

    echo = Echo()
    run(echo, plc.link(), 4, override)
    assert echo.told == [SAFE, [1, 2, 3], [1, 9, 3], [1, 2, 3]]


def test_a_closed_link_leaves_no_thread_and_stays_closed(plc):
    before = set(threading.enumerate())
    with started(plc) as link:
        (thread,) = [each for each in set(threading.enumerate()) - before if "PLC link" in each.name]
        plc.stall()
        assert link.measure(0, soon(0.05)) is None
    thread.join(PATIENCE / 2)
    assert not thread.is_alive()
    with pytest.raises(LinkError, match="has been closed"):
        link.make_safe(np.array(SAFE), soon())
