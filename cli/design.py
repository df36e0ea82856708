import argparse

from safedmd.cli.output import print_result
from safedmd.cli.stages import shown_stages
from safedmd.designer import design
from safedmd.protocol.files.disk import require_distinct


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="the problem file (TOML)")
    parser.add_argument("-o", "--output", metavar="CONTROLLER", required=True, help="the controller file to write")
    parser.add_argument("--report", metavar="FILE.html", help="also write a report")


def run(arguments: argparse.Namespace) -> int:
    require_distinct(arguments.problem, arguments.output, arguments.report)
    with shown_stages() as progress:
        result = design(arguments.problem, progress=progress)
        result.save(arguments.output)
        if arguments.report:
            progress("Drawing the report", None)
            from safedmd.designer.report import write_report  # matplotlib is slow to import

            write_report(arguments.report, controller=result)
    files = {"controller": arguments.output, "report": arguments.report}
    written = ", ".join(path for path in files.values() if path)
    print_result(arguments, result.summary() | files, f"{result}\n{'Wrote':<10}{written}")
    return 0
