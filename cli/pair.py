"""Running `safedmd sim` and `safedmd run` as two child processes that cannot outlive their parent."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from typing import IO, Any

from safedmd.protocol.errors import InputError, LoopFault
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.wire.endpoints import private_endpoint
from safedmd.protocol.wire.keys import make_keys

_WAIT = "300"  # for the other's first compilation on a slow machine; its death is noticed at once
_GRACE = 7.0  # for a child to end by itself, which `--supervised` makes sure of sooner


def run_pair(
    problem: PathLike, controller: PathLike, *, sim_flags: Sequence[str] = (), run_flags: Sequence[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The JSON results of (`sim`, `run`), also after a fault. If either gives none, its error is raised."""
    with (
        private_endpoint() as endpoint,
        _key_flags(endpoint) as keys,
        _Child("sim", problem, "--bind", endpoint, *keys, *sim_flags) as plant,
        _Child("run", controller, "--connect", endpoint, *keys, *run_flags) as runner,
    ):
        while plant.process.poll() is None and runner.process.poll() is None:
            time.sleep(0.02)
        first, second = (runner, plant) if plant.process.poll() is None else (plant, runner)
        first.result()
        with contextlib.suppress(subprocess.TimeoutExpired):
            second.process.wait(_GRACE)
        second.end()
        return plant.result(), runner.result()


@contextlib.contextmanager
def _key_flags(endpoint: str) -> Iterator[list[str]]:
    """Where there is no ipc, keys keep the machine's other users off the port."""
    if endpoint.startswith("ipc://"):
        yield []
        return
    with tempfile.TemporaryDirectory(prefix="safedmd-") as folder:
        make_keys(folder)
        yield ["--keys", folder]


class _Child:
    """Its output goes to files, which never fill up as a pipe does. Its standard input is its lifeline."""

    def __init__(self, command: str, path: PathLike, *flags: str) -> None:
        self._command = command
        self._output, self._errors = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115
        words = [command, "--json", "--supervised", "--wait", _WAIT, *flags, "--", str(path)]
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "safedmd.cli", *words],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=self._errors,
        )

    def __enter__(self) -> "_Child":
        return self

    def __exit__(self, *_: object) -> None:
        with self._output, self._errors:
            self.end()

    def end(self) -> None:
        try:
            if self.process.stdin is not None:
                self.process.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(_GRACE)
        finally:
            self.process.kill()
            self.process.wait()

    def result(self) -> dict[str, Any]:
        status = self.process.returncode
        try:
            result: dict[str, Any] = json.loads(_read(self._output))
        except ValueError:
            last_words = _read(self._errors).strip().rpartition("\n")[2] or "no message"
            raise LoopFault(f"`safedmd {self._command}` ended with status {status}: {last_words}") from None
        if "error" in result:
            raise (InputError if status == InputError.exit_status else LoopFault)(result["error"])
        return result


def _read(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")
