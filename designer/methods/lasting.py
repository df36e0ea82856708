"""`[states]` whose error does not vanish at the setpoint.

The `state` certificate says that V falls to zero, which dry friction or strong noise makes untrue. The observer's
claim, stability and a settling band, allows for both. So the states are then tried as outputs.
"""

from dataclasses import replace
from typing import Any

from safedmd.designer.methods.base import Method, Task
from safedmd.designer.methods.observer.method import ObserverMethod, read_certificate
from safedmd.designer.methods.retries import design_or_advise
from safedmd.designer.sources.base import Given, Source
from safedmd.designer.sources.kinds import open_for_observer
from safedmd.designer.sources.logged import ONLY_THE_FIT
from safedmd.designer.validation.on_logs import TOO_NOISY
from safedmd.protocol.errors import CertificationError, InputError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import has_filters

_CAUSES = ("noise", "dictionary", "refuted", "too little data", "missing state")
_LEAST_FRICTION = 1e-3  # of half an input's range: exact data show traces of it in any curved plant
_NOTE = (
    "{} keeps the model's error from vanishing at the setpoint, so the states were taken as outputs: the claim is "
    'stability and a settling band. method = "state" insists on a region in which V falls to zero.'
)


def design_with_any_error(method: Method[Any, Any], task: Task, given: Given) -> tuple[ControllerFile, Source]:
    """The controller, and the source that it was graded on."""
    asked = {key for key, value in given.file.root.table("design").values.items() if value}
    if method.name != "state" or not asked <= set(ObserverMethod.keys) or has_filters(given.file.states):
        return design_or_advise(method, task), task.source
    try:
        controller = design_or_advise(method, task)
    except CertificationError as refusal:
        cause = refusal.details["cause"]
        advice = [f"For such a region, try dt = {refusal.details['dt']}."] if "dt" in refusal.details else []
        if cause in _CAUSES and (observed := _as_outputs(task, given, cause == "noise", advice)):
            return observed
        raise
    missing = controller.evidence["missing"]
    advice = [text for text in controller.evidence["notes"] if "try dt" in text]
    noisy = TOO_NOISY in missing or (ONLY_THE_FIT in missing and task.source.window > 1)
    doubted = noisy or controller.evidence["check"]["doubts"]  # mere gaps in the logs are no lasting error
    return (_as_outputs(task, given, noisy, advice) if doubted else None) or (controller, task.source)


def _as_outputs(task: Task, given: Given, noisy: bool, advice: list[str]) -> tuple[ControllerFile, Source] | None:
    """Only if that is validated with no state or delay beyond those listed, and the error is of the lasting kind."""
    if not given.file.enforce_ranges:
        return None
    try:
        source = open_for_observer(given, task.progress) if given.has_plant else task.source
        settings = replace(task.settings, order=len(given.file.states))
        controller = design_or_advise(ObserverMethod(), Task(source, settings, task.dictionary, task.progress))
    except (CertificationError, InputError):
        return None
    certificate = read_certificate(controller)
    friction = max(controller.evidence["friction"].values()) > _LEAST_FRICTION
    if controller.grade != "validated" or any(certificate.model.delays) or not (noisy or friction):
        return None
    notes = [_NOTE.format("Friction" if friction else "Noise"), *advice, *controller.evidence["notes"]]
    return replace(controller, evidence={**controller.evidence, "notes": notes}), source
