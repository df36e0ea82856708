"""`safedmd keys`: a pair of key files for one plant and its controller."""

import argparse

from safedmd.cli.output import print_result
from safedmd.protocol.wire.keys import make_keys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="keys", metavar="DIR", help="the folder for both files (default: keys)"
    )


def run(arguments: argparse.Namespace) -> int:
    paths = {role: str(path) for role, path in make_keys(arguments.output).items()}
    text = (
        f"wrote {paths['plant']} and {paths['controller']}\n"
        "Give each end its own file with --keys, and keep both secret."
    )
    print_result(arguments, paths, text)
    return 0
