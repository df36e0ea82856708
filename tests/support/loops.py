"""Ends of a loop for tests: the product's, in threads or processes, and bare ones that a test scripts."""

import contextlib
import dataclasses
import json
import subprocess
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack
import zmq

from safedmd.examples import example_path
from safedmd.protocol.errors import InputError
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.wire.endpoints import private_endpoint
from safedmd.protocol.wire.link import LinkOptions
from safedmd.runtime import Controller, RealTime, RunLog, run
from safedmd.sim.server import Schedule, serve
from safedmd.sim.settings import read_simulation
from safedmd.sim.simulator import Simulator
from support.commands import SAFEDMD
from support.controllers import pendulum_controller

PATIENCE = 60
PLAIN = RealTime(cpu=None, priority=0)
PENDULUM = {"states": ["theta", "omega"], "inputs": ["torque"], "dt": 0.01}


def pendulum_problem(changes=None, **simulation):
    values = tomllib.loads(example_path("pendulum").read_text()) | {"simulation": simulation} | (changes or {})
    return ProblemFile.from_table(Table(values, "problem.toml"), Path())


@contextlib.contextmanager
def in_background(function, *arguments, **options):
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(function, *arguments, **options)


def simulate(problem, endpoint, *, duration=None, lockstep=True, log=None, **options):
    settings = read_simulation(problem)
    schedule = Schedule(duration=duration or settings.duration, lockstep=lockstep)
    link = LinkOptions(**{"endpoint": endpoint, "timeout": 20, "realtime": PLAIN} | options)
    return serve(problem, Simulator(problem, settings), settings.guard, schedule, link, log=log)


@dataclasses.dataclass
class Closed:
    plant: object
    controller: object
    plant_log: RunLog
    controller_log: RunLog


def close_loop(folder, problem, file=None, *, duration=3.0, lockstep=True, **options):
    """The simulator and the runtime in two threads, over a real socket."""
    controller, logs = Controller(file or pendulum_controller()), (folder / "plant.log", folder / "run.log")
    with (
        private_endpoint() as endpoint,
        in_background(simulate, problem, endpoint, duration=duration, lockstep=lockstep, log=logs[0]) as plant,
    ):
        ran = run(controller, endpoint, log=logs[1], realtime=PLAIN, timeout=20, **options)
        return Closed(plant.result(), ran, *map(RunLog.load, logs))


class Peer:
    """A bare controller, or with `plant` a bare plant, that says what a test tells it to."""

    def __init__(self, endpoint, *, plant=False, name=None):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.ROUTER if plant else zmq.DEALER)
        self.socket.rcvtimeo = self.socket.sndtimeo = 1000 * PATIENCE
        self.socket.reconnect_ivl, self.socket.sndhwm, self.envelope = 10, 0, []
        if name:
            self.socket.routing_id = name
        (self.socket.bind if plant else self.socket.connect)(endpoint)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.destroy(linger=1000)

    def send_raw(self, *frames):
        self.socket.send_multipart([*self.envelope, *frames])

    def send(self, *items, version=1):
        self.send_raw(msgpack.packb([version, *items]))

    def receive(self, kind=None):
        """The next message, or the next of this kind."""
        while True:
            *self.envelope, frame = self.socket.recv_multipart()
            message = msgpack.unpackb(frame)
            if kind in (None, message[1]):
                return message

    def join(self, **changes):
        self.send("hello", PENDULUM | changes)
        return self.receive()

    def welcome(self, **changes):
        hello = self.receive("hello")
        self.send("welcome", PENDULUM | changes)
        return hello[2]

    def command(self, number, values):
        self.send("command", number, values, 0, 0.5, 1e-6)

    def ask(self, number, measurement, applied=(0.0,), held=0):
        self.send("sample", number, [*map(float, measurement)], applied, held)
        return self.receive("command")


class Process:
    """`safedmd ... --json` in the background. It never outlives the test."""

    def __init__(self, *words, **options):
        self.popen = subprocess.Popen(
            [*SAFEDMD, *map(str, words), "--json"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.pid, self.signal = self.popen.pid, self.popen.send_signal

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.popen:
            self.popen.kill()

    def finish(self):
        """(exit status, JSON result)."""
        output, self.errors = self.popen.communicate(timeout=PATIENCE)
        assert "Traceback" not in self.errors, self.errors
        return self.popen.returncode, json.loads(output)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def logged_samples(path):
    try:
        return len(RunLog.load(path))
    except InputError:
        return 0


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096
