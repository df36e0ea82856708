"""CURVE keys: each end's file holds its own secret key and the other end's public key."""

import contextlib
import json
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from safedmd.protocol.errors import InputError
from safedmd.protocol.files.disk import PathLike, read_text
from safedmd.protocol.files.tables import Table

FORMAT = "safedmd-keys"
VERSION = 1
ROLES = ("plant", "controller")
_ZAP_POLL_MS = 100


@dataclass(frozen=True)
class Keys:
    """Keys in Z85, as ZeroMQ takes them."""

    secret: bytes = field(repr=False)
    peer: bytes

    @classmethod
    def load(cls, path: PathLike, role: str) -> "Keys":
        """From the file for `role`, or from the folder that holds it."""
        if os.path.isdir(path):
            path = Path(path, f"{role}.key")
        unusable = InputError(f"{path}: damaged, or not a key file; make a pair with `safedmd keys`")
        text = read_text(path, 1 << 20)
        try:
            content = json.loads(text)
        except (ValueError, RecursionError):
            raise unusable from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise unusable
        table = Table(content, str(path))
        table.require_version(VERSION)
        if table.text("role", choices=ROLES) != role:
            raise InputError(f"{path}: these keys are for the other end; give {role}.key")
        if not _is_key(content.get("secret")) or not _is_key(content.get("peer")):
            raise unusable
        return cls(content["secret"].encode(), content["peer"].encode())


@contextlib.contextmanager
def admitting_only(keys: Keys, server: zmq.Socket[bytes]) -> Iterator[None]:
    """CURVE alone would let in any client that knows the plant's public key, so a thread answers ZAP (RFC 27).

    pyzmq's own authenticator runs on asyncio, which on Windows needs tornado.
    """
    requests, ending = server.context.socket(zmq.REP), threading.Event()
    requests.linger = 0
    requests.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        with requests:
            while not ending.is_set():
                if requests.poll(_ZAP_POLL_MS):
                    version, request, _, _, _, *credentials = requests.recv_multipart()
                    known = credentials == [b"CURVE", z85.decode(keys.peer)]
                    requests.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])

    server.curve_secretkey, server.curve_server, server.zap_domain = keys.secret, True, b"safedmd"
    thread = threading.Thread(target=answer, name="safedmd keys", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ending.set()
        thread.join()


def make_keys(folder: PathLike) -> dict[str, Path]:
    """Write a fresh file for each role, which only this user can read. Existing keys are never replaced."""
    paths = {role: Path(folder, f"{role}.key") for role in ROLES}
    for path in paths.values():
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; remove it, or choose another folder")
    pairs = [zmq.curve_keypair() for _ in ROLES]
    made: list[Path] = []
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        for role, (_, secret), (peer, _) in zip(ROLES, pairs, reversed(pairs), strict=True):
            content = {"format": FORMAT, "version": VERSION, "role": role}
            with open(paths[role], "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                made.append(paths[role])
                json.dump(content | {"secret": secret.decode(), "peer": peer.decode()}, file, indent=1)
    except OSError as error:
        for path in made:
            path.unlink()
        raise InputError(f"{folder}: cannot write to it ({error.strerror}); choose another") from None
    return paths


def _is_key(value: object) -> bool:
    if not isinstance(value, str) or len(value) != 40:
        return False
    try:
        z85.decode(value)
    except Exception:  # KeyError for a foreign letter, struct.error for an overflow
        return False
    return True
