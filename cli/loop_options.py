"""The flags that every command with an end of the loop takes."""

import argparse
import math
import os
import signal
import sys
import threading
import time
from typing import Literal

from safedmd.protocol.timing.realtime import DEFAULT_PRIORITY, DEFAULT_SPIN, RealTime
from safedmd.protocol.wire.link import DEFAULT_TIMEOUT, DEFAULT_WAIT, LinkOptions

_GRACE = 5.0


def add_link_arguments(parser: argparse.ArgumentParser, *, plant: bool) -> None:
    """For the end that binds (`plant`), or the one that connects."""
    peer = "controller" if plant else "plant"
    group = parser.add_argument_group("connection")
    group.add_argument(
        "--bind" if plant else "--connect",
        dest="endpoint",
        metavar="ENDPOINT",
        help="ipc://PATH or tcp://HOST:PORT (default: a local one that is private to you)",
    )
    group.add_argument("--keys", metavar="PATH", help="this end's key file from `safedmd keys`, or its folder")
    if plant:
        group.add_argument("--insecure", action="store_true", help="bind a network address without keys")
    group.add_argument(
        "--wait",
        type=seconds,
        default=DEFAULT_WAIT,
        metavar="SECONDS",
        help=f"how long to wait for a {peer}; may be inf (default: %(default)g)",
    )
    group.add_argument(
        "--timeout",
        type=seconds,
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
        help=f"how long the {peer} may be silent{' in lockstep' * plant} (default: %(default)g)",
    )
    group.add_argument(
        "--supervised",
        action="store_true",
        help="end when standard input closes, as it does when a parent dies",
    )
    add_realtime_arguments(parser, spin=plant)


def add_realtime_arguments(parser: argparse.ArgumentParser, *, spin: bool) -> None:
    group = parser.add_argument_group("real time (a refusal is a warning)")
    group.add_argument(
        "--cpu",
        type=_core,
        default="auto",
        metavar="CORE",
        help="the core to pin to, none, or auto for one shared with a local peer (default: auto)",
    )
    group.add_argument(
        "--priority",
        type=_priority,
        default="auto",
        metavar="LEVEL",
        help=f"1 to 99, 0 for none, or auto for {DEFAULT_PRIORITY} on the wall clock (default: auto)",
    )
    group.add_argument("--lock-memory", action="store_true", help="keep the process's memory from being paged out")
    if spin:
        group.add_argument(
            "--spin",
            type=float,
            default=DEFAULT_SPIN,
            metavar="SECONDS",
            help="stay awake for this long before each sample (default: %(default)g)",
        )


def realtime_options(arguments: argparse.Namespace) -> RealTime:
    spin = getattr(arguments, "spin", DEFAULT_SPIN)
    return RealTime(cpu=arguments.cpu, priority=arguments.priority, lock_memory=arguments.lock_memory, spin=spin)


def link_options(arguments: argparse.Namespace) -> LinkOptions:
    """Call it first: it also starts the watch that `--supervised` asks for."""
    if arguments.supervised:
        threading.Thread(target=_end_with_standard_input, name="safedmd supervision", daemon=True).start()
    return LinkOptions(
        endpoint=arguments.endpoint,
        keys=arguments.keys,
        insecure=getattr(arguments, "insecure", False),
        wait=arguments.wait,
        timeout=arguments.timeout,
        realtime=realtime_options(arguments),
    )


def seconds(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise argparse.ArgumentTypeError(f"expected a number of seconds above 0, found {text!r}")
    return value


def _core(text: str) -> int | Literal["auto"] | None:
    return None if text == "none" else _whole_or_auto(text, "a core's number, none or auto")


def _priority(text: str) -> int | Literal["auto"]:
    return _whole_or_auto(text, "0 to 99, or auto")


def _whole_or_auto(text: str, expected: str) -> int | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected {expected}, found {text!r}")
    return int(text)


def _end_with_standard_input() -> None:
    try:
        while _read_standard_input():
            pass
    finally:
        signal.raise_signal(signal.SIGTERM)
        time.sleep(_GRACE)
        os._exit(128 + signal.SIGTERM)


def _read_standard_input() -> bytes:
    """On Windows a read that waits on a pipe keeps any library, such as numpy's, from loading. So it only looks."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        try:
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))[0]:
                time.sleep(0.05)
        except BrokenPipeError:
            return b""
        except OSError:  # a console or a file
            pass
    return os.read(0, 4096)
