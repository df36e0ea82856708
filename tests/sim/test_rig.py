"""The plant's loop, through `Rig`, against a scripted controller on a real socket."""

import contextlib
import math
import time

import numpy as np
import pytest

from safedmd.protocol import InputError, LoopFault
from safedmd.protocol.wire.endpoints import private_endpoint
from safedmd.runtime import Event, RunLog
from safedmd.sim import Rig
from support.loops import PENDULUM, PLAIN, Peer, in_background

PROBLEM = {"dt": 0.01, "states": {"theta": [-1, 1], "omega": [-1, 1]}, "inputs": {"torque": [-5, 5]}}
SAFE = -0.5
pytestmark = pytest.mark.usefixtures("loop_path")


class Bench:
    """A rig that notes what reaches it."""

    def __init__(self, problem=PROBLEM, read=lambda: [0, 0], **options):
        self.inputs = []
        options = {"safe_input": {"torque": SAFE}} | options
        self.rig = Rig(problem, read=read, apply=lambda u: self.inputs.append(u.item()), **options)

    @contextlib.contextmanager
    def served(self, **options):
        options = {"lockstep": True, "timeout": 20, "realtime": PLAIN} | options
        with (
            private_endpoint() as self.endpoint,
            in_background(self.rig.serve, self.endpoint, **options) as future,
            Peer(self.endpoint) as peer,
        ):
            yield peer
            self.result = future.result()

    def answer(self, commands, hello=None, **options):
        """Serve one sample for each command. Gives the samples."""
        samples = []
        with self.served(duration=0.01 * len(commands), **options) as peer:
            self.welcome = peer.join(**hello or {})[2]
            while (message := peer.receive())[1] == "sample":
                samples.append(message)
                peer.command(message[2], commands[message[2]])
            self.done = message[2]
        return samples


def test_no_unusable_input_reaches_the_plant(tmp_path):
    bench = Bench()
    samples = bench.answer([[1], [math.nan], [9.0], [-math.inf], None, [-1e300]], log=tmp_path / "log")
    assert bench.inputs == [1, 1, 5, 5, 5, -5, SAFE]
    assert [sample[4:] for sample in samples] == [[[SAFE], 0], [[1], 0], [[1], 1], [[5], 0], [[5], 1], [[5], 2]]
    result, log = bench.result, RunLog.load(tmp_path / "log")
    assert (result.fault, result.missed, result.longest_miss_run, result.clipped) == (None, 3, 2, 2)
    assert log.events.tolist() == [Event.JOINED, 2, 64, 2, 2, 64]


def test_without_enforced_ranges_only_finiteness_counts():
    bench = Bench(PROBLEM | {"design": {"enforce_ranges": False}}, lambda: [7, 7], on_out_of_range="stop")
    bench.answer([[166.0], [math.inf]])
    assert (bench.inputs, bench.result.fault, bench.result.warnings) == ([166, 166, SAFE], None, [])


@pytest.mark.parametrize("hold", [0, 3])
def test_the_watchdog_holds_so_many_samples_and_no_more(hold):
    bench = Bench(hold=hold)
    bench.answer([[2.0]] + [None] * 9)
    assert bench.inputs == [2] * (1 + hold) + [SAFE]
    assert bench.done["fault"] == bench.result.fault
    assert f"{hold + 1} samples in a row" in bench.result.fault


@pytest.mark.parametrize(("lockstep", "held"), [(True, 0), (False, 20)])
def test_a_silent_controller_is_a_fault(tmp_path, lockstep, held):
    bench = Bench()
    with bench.served(lockstep=lockstep, timeout=0.1, log=tmp_path / "log") as peer:
        peer.join()
    log = RunLog.load(tmp_path / "log")
    assert (log.happened(Event.MISSED) & (log.status == -1) & np.isnan(log.commands[:, 0] + log.round_trip)).all()
    assert bench.inputs == [SAFE] * (held + 1)
    assert "gone, frozen" in bench.result.fault


def test_late_repeated_and_reordered_commands_are_never_applied():
    bench = Bench()
    with bench.served(duration=0.03) as peer:
        peer.join()
        for number, value in ((1, 4), (0, 1), (0, 4), (2, 4), (1, 2), (0, 4), (1, 4), (2, 3)):
            peer.command(number, [float(value)])
    assert (bench.inputs, bench.result.late) == ([1, 2, 3, SAFE], 5)


def test_on_the_wall_clock_an_answer_after_its_period_is_dropped():
    bench = Bench(hold=5)
    with bench.served(lockstep=False) as peer:
        peer.join()
        last = peer.receive()
        while (message := peer.receive())[1] == "sample":
            peer.command(last[2], [4.0])
            last = message
    assert set(bench.inputs) == {SAFE}
    assert bench.result.missed == 6


def test_an_overrun_skips_periods_and_causes_no_burst(tmp_path):
    stalls = iter([0, 0.1])
    bench = Bench(read=lambda: (time.sleep(next(stalls, 0)), [0, 0])[1], hold=99)
    bench.answer([[0.0]] * 40, lockstep=False, log=tmp_path / "log")
    log = RunLog.load(tmp_path / "log")
    assert bench.result.overruns >= 9
    assert np.diff(log.sample).max() >= 10
    assert np.array_equal(np.floor(log.clock / 0.01), log.sample)  # each sample lies in its own period


def test_garbage_is_counted_and_dropped():
    bench = Bench()
    with bench.served(duration=0.02) as peer:
        peer.join()
        peer.send_raw(b"\xc1 garbage")
        peer.send_raw(b"")
        peer.send_raw(b"\x97\x01\xa7command\x00")
        peer.send_raw(bytes(1 << 20))
        peer.send_raw(b"three", b"more", b"frames")
        peer.send("command", 0, [4.0], 0, None, None, version=2)
        peer.send("stop", {}, version=2)
        peer.command(0, [4.0, 4.0])
        peer.send_raw(b"\x97\x01\xa7command\x00\x91\x01\x00\xc0\xc0", b"a stray frame")
        peer.command(1, [2.0])
    assert (bench.inputs, bench.result.malformed, bench.result.fault) == ([1, 2, SAFE], 9, None)


def test_a_second_controller_cannot_take_over():
    bench = Bench()
    with bench.served(duration=0.01) as peer, Peer(bench.endpoint) as second, Peer(bench.endpoint) as third:
        peer.join()
        third.send_raw(bytes(3 << 20))
        second.command(0, [4.0])
        second.send("stop", {})
        assert second.join()[2]["busy"]
        peer.command(0, [1.0])
    assert (bench.inputs, bench.result.foreign, bench.result.fault) == ([1, SAFE], 3, None)


def test_the_plant_refuses_misfits_and_waits_on():
    bench = Bench()
    with bench.served() as peer:
        for changes, reason in (({"dt": 0.02}, "dt"), ({"inputs": ["volts"]}, "volts"), ({"states": 3}, "states")):
            assert reason in peer.join(**changes)[2]["fault"]
        peer.send("hello", PENDULUM, version=2)
        assert "found version 2" in peer.receive("refuse")[2]["fault"]
        assert peer.join()[1] == "welcome"
        peer.send("stop", {"fault": "enough\x1b[2J"})
    assert (bench.inputs, bench.result.fault) == ([SAFE], "the controller ended the loop: enough?[2J")


@pytest.mark.parametrize(("in_hardware", "inputs"), [(0, [SAFE, 1, 2, SAFE]), (1, [1, 2, 3, SAFE])])
def test_a_design_for_a_delay_gets_exactly_one(in_hardware, inputs):
    bench = Bench(delay=in_hardware)
    samples = bench.answer([[1.0], [2.0], [3.0]], {"delay": 1})
    assert (bench.welcome["delay"], bench.inputs) == (1, inputs)
    assert [sample[4] for sample in samples] == [[SAFE], [SAFE], [1]]


@pytest.mark.parametrize(("response", "inputs"), [("warn", [1, SAFE]), ("stop", [SAFE])])
def test_a_measurement_out_of_range(response, inputs):
    bench = Bench(PROBLEM | {"simulation": {"on_out_of_range": response}}, lambda: np.array([[0], [1.5]]))
    bench.answer([[1.0]])
    assert bench.inputs == inputs
    assert "omega = 1.5 is outside" in (bench.result.fault or bench.result.warnings[0])


@pytest.mark.parametrize(
    ("read", "error"),
    [(lambda: 1 / 0, ZeroDivisionError), (lambda: [1], InputError), (lambda: [None, 1], InputError)],
)
def test_a_failing_read_is_passed_on_after_the_safe_input(read, error):
    bench = Bench(read=read)
    with pytest.raises(error):
        bench.answer([[1.0]])
    assert (bench.inputs, bench.done["fault"]) == ([SAFE], "the plant's own code failed")


def test_a_rig_can_raise_a_fault_of_its_own():
    def read():
        raise LoopFault("limit switch")

    bench = Bench(read=read)
    bench.answer([[1.0]])
    assert (bench.inputs, bench.result.fault, bench.done["fault"]) == ([SAFE], "limit switch", "limit switch")


@pytest.mark.parametrize(("k", "logged"), [(1, 5), (0, -1)])
def test_a_stops_status_is_logged_only_for_its_own_sample(tmp_path, k, logged):
    with Bench().served(log=tmp_path / "log") as peer:
        peer.join()
        peer.command(0, [1.0])
        peer.send("stop", {"fault": "NaN", "k": k, "status": 5})
    assert RunLog.load(tmp_path / "log").status.tolist() == [0, logged]


def test_the_safe_input_is_the_steady_one_even_if_nobody_comes():
    bench = Bench(PROBLEM | {"setpoint": {"torque": 3}}, safe_input=None)
    with bench.served(wait=0.05):
        pass
    assert bench.inputs == [3]
    assert "no controller joined" in bench.result.fault


@pytest.mark.parametrize(
    "options", [{"read": [0, 0]}, {"safe_input": {"torque": math.nan}}, {"hold": 1.5}, {"delay": 2}]
)
def test_bad_arguments(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Bench(**options)


def test_a_problem_that_is_no_path_or_dictionary_is_refused():
    with pytest.raises(InputError, match="problem file's path"):
        Rig(object(), read=list, apply=print)
