"""Endpoints and keys."""

import json
import socket
import stat
import tempfile
from pathlib import Path

import pytest
import zmq

from safedmd.protocol import InputError
from safedmd.protocol.wire.endpoints import Endpoint, private_endpoint
from safedmd.protocol.wire.keys import Keys, make_keys
from safedmd.protocol.wire.link import LinkOptions
from safedmd.runtime import Controller, run
from safedmd.sim.plant_link import check_access
from support.commands import safedmd
from support.controllers import pendulum_controller
from support.loops import PLAIN, Peer, in_background, pendulum_problem, simulate
from support.paths import FROZEN


@pytest.fixture
def endpoint():
    with private_endpoint() as address:
        yield address


@pytest.mark.parametrize("text", ["tcp://127.0.0.1:1", "tcp://localhost:1", "tcp://[::1]:1", "ipc://a"])
def test_local_endpoints_need_no_keys(text):
    assert Endpoint.parse(text).local
    check_access(Endpoint.parse(text), LinkOptions())


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example", "localhost.example"])
def test_any_other_address_needs_keys_or_the_flag(host):
    endpoint = Endpoint.parse(f"tcp://{host}:5599")  # only parsed, never bound
    with pytest.raises(InputError, match="safedmd keys"):
        check_access(endpoint, LinkOptions())
    check_access(endpoint, LinkOptions(insecure=True))
    check_access(endpoint, LinkOptions(keys="keys"))


@pytest.mark.parametrize(
    "text",
    ["", "plant", 5, "ipc://", "ipc://*", "ipc://" + "x" * 108, "inproc://a", "tcp://127.0.0.1",
     "tcp://127.0.0.1:0", "tcp://127.0.0.1:65536", "tcp://127.0.0.1:1;127.0.0.2:1", "tcp://127.0.0.1:1\n"],
)  # fmt: skip
def test_bad_endpoints(text):
    with pytest.raises(InputError, match="ipc://"):
        Endpoint.parse(text)


def test_the_default_endpoint_is_private(monkeypatch):
    with tempfile.TemporaryDirectory() as base:
        monkeypatch.setenv("XDG_RUNTIME_DIR", base)
        folder = Path(Endpoint.parse(None).path).parent
        assert (str(folder.parent), stat.S_IMODE(folder.stat().st_mode)) == (base, 0o700)
        folder.chmod(0o755)
        with pytest.raises(InputError, match="private"):
            Endpoint.parse(None)


def test_a_second_bind_cannot_take_over(endpoint):
    path = Path(endpoint.removeprefix("ipc://"))
    with in_background(simulate, pendulum_problem(), endpoint) as plant, Peer(endpoint) as peer:
        peer.join()
        before = path.stat()
        with pytest.raises(InputError, match="in use"):
            simulate(pendulum_problem(), endpoint)
        assert (path.stat().st_ino, stat.S_IMODE(before.st_mode)) == (before.st_ino, 0o600)
        peer.send("stop", {})
        assert plant.result().fault is None
    assert not path.exists()


def test_a_dead_plants_socket_is_replaced_but_no_file(endpoint):
    path = Path(endpoint.removeprefix("ipc://"))
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    assert "no controller joined" in simulate(pendulum_problem(), endpoint, wait=0.01).fault
    path.write_text("mine")
    with pytest.raises(InputError, match="no socket"):
        simulate(pendulum_problem(), endpoint)
    assert path.read_text() == "mine"


def test_only_the_right_key_commands_the_plant(tmp_path, endpoint):
    ours, others = make_keys(tmp_path / "ours"), make_keys(tmp_path / "others")
    half_right = json.loads(others["controller"].read_text())
    half_right["peer"] = json.loads(ours["controller"].read_text())["peer"]  # it knows the plant's public key
    (tmp_path / "half.key").write_text(json.dumps(half_right))
    controller = Controller(pendulum_controller())
    with in_background(simulate, pendulum_problem(), endpoint, duration=0.5, keys=ours["plant"]) as plant:
        for wrong in (None, others["controller"], tmp_path / "half.key"):
            with pytest.raises(InputError, match="refused the connection"):
                run(controller, endpoint, keys=wrong, realtime=PLAIN)
        assert run(controller, endpoint, keys=tmp_path / "ours", realtime=PLAIN).steps == 50
        assert (plant.result().fault, plant.result().foreign) == (None, 0)


def test_the_keys_command(tmp_path):
    paths = json.loads(safedmd("keys", "-o", tmp_path / "k", "--json").stdout)
    plant, controller = (Keys.load(paths[role], role) for role in ("plant", "controller"))
    assert (zmq.curve_public(plant.secret), zmq.curve_public(controller.secret)) == (controller.peer, plant.peer)
    assert {stat.S_IMODE(Path(path).stat().st_mode) for path in paths.values()} == {0o600}
    with pytest.raises(InputError, match="exists already"):
        make_keys(tmp_path / "k")
    assert Keys.load(paths["plant"], "plant") == plant


def test_the_frozen_key_file_and_its_damaged_copies(tmp_path):
    frozen = FROZEN / "keys-v1.json"
    assert Keys.load(frozen, "plant").secret == b"0" * 40
    with pytest.raises(InputError, match="other end"):
        Keys.load(frozen, "controller")
    text = frozen.read_text()
    for damaged in (text[:-9], "[]", *(text.replace("0" * 40, key) for key in ("0", "~" * 40, "#" * 40))):
        (tmp_path / "plant.key").write_text(damaged)
        with pytest.raises(InputError, match="damaged"):
            Keys.load(tmp_path, "plant")
