import argparse
import shlex
from pathlib import Path

from safedmd.cli.output import print_result
from safedmd.examples import example_names, example_path
from safedmd.protocol.errors import InputError
from safedmd.protocol.files.disk import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("example", metavar="EXAMPLE", help="one of " + ", ".join(example_names()))
    parser.add_argument("-o", "--output", metavar="PROBLEM", help="the file to write (default: EXAMPLE.toml)")
    parser.add_argument("--force", action="store_true", help="replace a file that is there already")


def run(arguments: argparse.Namespace) -> int:
    target = Path(arguments.output or f"{arguments.example}.toml")
    write_example(arguments.example, target, None if arguments.force else "choose another name, or add --force")
    text = f"Wrote {target}. Next: safedmd design {shlex.quote(str(target))} -o controller.json"
    print_result(arguments, {"problem": str(target)}, text)
    return 0


def write_example(name: str, target: Path, mend: str | None) -> None:
    """With a `mend` to suggest, a file that holds anything else is left alone: it may be the user's work."""
    content = example_path(name).read_bytes()
    if mend and target.is_file() and target.read_bytes() not in (b"", content):
        raise InputError(f"{target}: this file exists and holds something else; {mend}")
    write_atomically(target, content)
