import contextlib
import errno
import gc
import os
import sys
from time import perf_counter

import pytest
import zmq

from safedmd.protocol import InputError
from safedmd.protocol.timing.realtime import RealTime, Scheduling, wait_until
from safedmd.protocol.wire import channel
from safedmd.protocol.wire.endpoints import Endpoint, private_endpoint

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux grants these")


def process_state():
    return os.sched_getaffinity(0), os.sched_getscheduler(0), gc.get_threshold(), sys.getswitchinterval()


@pytest.fixture
def plant_channel():
    with (
        private_endpoint() as address,
        contextlib.closing(channel.Channel(zmq.ROUTER, Endpoint.parse(address))) as opened,
    ):
        yield opened


def test_what_is_reported_is_in_force_for_zeromq_too_and_is_undone(plant_channel):
    before, core = process_state(), max(os.sched_getaffinity(0))
    assert plant_channel.threads
    with Scheduling(RealTime(), pytest.fail) as scheduling:
        scheduling.take_core(plant_channel.threads, lockstep=False, shared_cpu=core)
        assert scheduling.granted["cpu"] == core
        for thread in (0, *plant_channel.threads):
            assert os.sched_getaffinity(thread) == {core}
            assert os.sched_getparam(thread).sched_priority == scheduling.granted["priority"]
    assert process_state() == before


@pytest.mark.parametrize(
    ("asked", "lockstep", "is_controller", "level"),
    [({}, False, False, 40), ({}, False, True, 38), ({}, True, False, 0), ({"cpu": None}, False, False, 0),
     ({"priority": 7}, True, True, 7), ({"priority": 0}, False, False, 0)],
)  # fmt: skip
def test_the_priority_that_is_asked_for(monkeypatch, asked, lockstep, is_controller, level):
    levels = [0]
    monkeypatch.setattr(os, "sched_setscheduler", lambda *given: levels.append(given[2].sched_priority))
    core = min(os.sched_getaffinity(0))
    with Scheduling(RealTime(**asked), pytest.fail) as scheduling:
        scheduling.take_core([], lockstep=lockstep, shared_cpu=core, is_controller=is_controller)
        assert levels[-1] == scheduling.granted["priority"] == level


def test_a_refusal_is_a_warning(monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    warnings = []
    with Scheduling(RealTime(cpu=4000, priority=10), warnings.append) as scheduling:
        scheduling.take_core([], lockstep=False, shared_cpu=None)
    assert scheduling.granted == {"cpu": None, "priority": 0, "locked_memory": False}
    assert [text.split(" was refused")[0] for text in warnings] == ["core 4000", "real-time priority"]


def test_locked_memory_is_reported_as_the_kernel_sees_it():
    warnings = []
    with Scheduling(RealTime(lock_memory=True), warnings.append) as scheduling, open("/proc/self/status") as file:
        locked = any(line.startswith("VmLck") and int(line.split()[1]) for line in file)
    assert scheduling.granted["locked_memory"] == locked == (not warnings)


@pytest.mark.parametrize("asked", [{"cpu": -1}, {"cpu": "0"}, {"priority": 100}, {"spin": float("nan")}])
def test_bad_requests(asked):
    with pytest.raises(InputError, match=next(iter(asked))):
        RealTime(**asked)


@pytest.mark.parametrize("seconds", [-1, 3e-4, 0.01])
def test_no_wait_ends_early(plant_channel, seconds):
    def with_alarm(deadline):
        plant_channel.expect(deadline)
        plant_channel.receive(deadline)

    for wait in (lambda deadline: wait_until(deadline, 1e-4), plant_channel.receive, with_alarm):
        wait(deadline := perf_counter() + seconds)
        assert perf_counter() >= deadline
