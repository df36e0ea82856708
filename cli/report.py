"""`safedmd report`: one HTML page about a controller, a run log or both."""

import argparse

from safedmd.cli.output import print_result
from safedmd.designer.report import write_report
from safedmd.designer.report.page import FIGURE_FORMATS
from safedmd.protocol.errors import InputError, plural
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.run_log.records import is_run_log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help="a controller file, a run log or both, in any order")
    parser.add_argument("-o", "--output", metavar="FILE.html", default="report.html", help="default: report.html")
    parser.add_argument("--problem", metavar="PROBLEM", help="draw this problem's data, and simulate its plant")
    parser.add_argument("--baseline", metavar="CONTROLLER", help="a second controller, to draw beside the first")
    parser.add_argument("--figures", metavar="DIR", help="also save each figure in this folder")
    parser.add_argument("--format", choices=FIGURE_FORMATS, help="of the saved figures (default: png)")


def run(arguments: argparse.Namespace) -> int:
    if arguments.format and not arguments.figures:
        raise InputError("--format is that of the saved figures; add --figures DIR, or remove it")
    logs = [path for path in arguments.files if is_run_log(path)]
    controllers = [path for path in arguments.files if path not in logs]
    if len(logs) > 1:
        raise InputError(f"{logs[1]}: a second run log; write one report for each")
    for path in controllers:
        if path.lower().endswith(".toml"):
            raise InputError(f"{path}: a problem file goes after --problem, beside the controller designed from it")
    if len(controllers) > 1:
        for path in controllers:
            ControllerFile.load(path)  # a mistyped log should be named as such
        raise InputError(f"{controllers[1]}: a second controller; to compare two, put one after --baseline")
    page, *figures = write_report(
        arguments.output,
        controller=next(iter(controllers), None),
        problem=arguments.problem,
        log=next(iter(logs), None),
        baseline=arguments.baseline,
        figures=arguments.figures,
        figure_format=arguments.format or "png",
    )
    saved = f", and {plural(len(figures), 'figure')} in {arguments.figures}" if figures else ""
    print_result(arguments, {"report": str(page), "figures": list(map(str, figures))}, f"Wrote {page}{saved}")
    return 0
