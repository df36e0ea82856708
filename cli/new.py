import argparse
from pathlib import Path

from safedmd.cli.output import print_result
from safedmd.examples import example_names, example_path
from safedmd.protocol.errors import InputError
from safedmd.protocol.files import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("example", metavar="EXAMPLE", help="one of " + ", ".join(example_names()))
    parser.add_argument("-o", "--output", metavar="PROBLEM", help="the file to write (default: EXAMPLE.toml)")
    parser.add_argument("--force", action="store_true", help="replace a file that is there already")


def run(arguments: argparse.Namespace) -> int:
    content = example_path(arguments.example).read_bytes()
    target = Path(arguments.output or f"{arguments.example}.toml")
    if not arguments.force and target.is_file() and target.read_bytes() not in (b"", content):
        raise InputError(
            f"{target}: this file exists and holds something else; choose another name, or add --force"
        )
    write_atomically(target, content)
    print_result(
        arguments,
        {"problem": str(target)},
        f"Wrote {target}. Next: safedmd design {target} -o controller.json",
    )
    return 0
