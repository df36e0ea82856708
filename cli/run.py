"""`safedmd run`: the controller, as a process of its own."""

import argparse
import dataclasses

from safedmd.cli.loop_options import add_link_arguments, link_options
from safedmd.cli.output import print_result
from safedmd.cli.status_line import conclude, describe_counts, describe_realtime, shown_progress
from safedmd.runtime.controller import Controller
from safedmd.runtime.loop.control import RunResult, control
from safedmd.runtime.loop.responses import CHOICES, Responses

_FAULTS = {
    "outside": "the state is outside the certified region",
    "bad_measurement": "a measurement is NaN or infinite",
    "singular": "the law is nearly singular or undefined",
    "mismatch": "V falls more slowly than certified",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("controller", metavar="CONTROLLER", help="a controller file")
    parser.add_argument("--log", metavar="FILE", help="record every sample")
    parser.add_argument("--rejoin", action="store_true", help="if the plant is lost, wait and join again")
    add_link_arguments(parser, plant=False)
    group = parser.add_argument_group("responses to faults")
    for fault, choices in CHOICES.items():
        flag, text = f"--on-{fault.replace('_', '-')}", f"when {_FAULTS[fault]} (default: %(default)s)"
        group.add_argument(flag, dest=fault, choices=choices, default=choices[0], help=text)


def run(arguments: argparse.Namespace) -> int:
    options = link_options(arguments)
    controller = Controller.load(arguments.controller)
    responses = Responses(**{fault: getattr(arguments, fault) for fault in CHOICES})
    with shown_progress() as progress:
        if controller.file.grade != "validated":
            progress.warn(f"this controller's grade is {controller.file.grade}, not validated")
        result = control(controller, options, responses, progress, rejoin=arguments.rejoin, log=arguments.log)
    status = conclude(result.fault, result.signal)
    print_result(arguments, dataclasses.asdict(result), _summary(controller.file.name, result))
    return status


def _summary(name: str, result: RunResult) -> str:
    dropped = {"overtaken": result.overtaken, "late": result.late, "malformed": result.malformed}
    level = "none" if result.final_level is None else f"{result.final_level:.3g}"
    return (
        f"{name}: {result.steps} samples, {'ended on a fault' if result.fault else 'done'}\n"
        f"  final V           {level}\n"
        f"  statuses          {describe_counts(result.statuses | {'behind the decay': result.mismatches})}\n"
        f"  dropped messages  {describe_counts(dropped)}\n"
        f"  real time         {describe_realtime(result.realtime)}"
    )
