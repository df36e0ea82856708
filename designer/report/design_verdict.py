"""The top of a controller's page: its grade, anything that speaks against it, and its main figures."""

import numpy as np

from safedmd.designer.certificate import Certified
from safedmd.designer.report.fit import Residuals
from safedmd.designer.report.page import Table, Verdict
from safedmd.designer.report.portrait import Portrait
from safedmd.designer.report.subject import Subject
from safedmd.designer.results import GRADE_MEANINGS, design_rows
from safedmd.protocol.controller_file import ControllerFile
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.signals import Derivative

_TONES = {"validated": "good", "assumed": "doubt", "uncertified": "bad"}


def design_verdict(portrait: Portrait, residuals: Residuals | None) -> Verdict:
    """The grade is the file's. What this page finds against it goes above everything else."""
    subject, grade = portrait.subject, portrait.subject.controller.grade
    doubts = list(subject.controller.evidence.get("missing", ()))
    if subject.foreign and grade != "uncertified":
        what = "These logs are not the ones" if subject.plant is None else "This plant is not the one"
        doubts.append(f"{what} on which the grade was earned. Run `safedmd check` to grade the controller here.")
    if residuals and residuals.systematic is None and grade == "validated" and not residuals.ratios.max() <= 1:
        doubts.append(f"The model's error reaches {residuals.ratios.max():.3g} times its bound on this plant.")
    facts = _facts(subject.controller)
    if refutations := _broken_proof(subject) + _failed_starts(portrait):
        meaning = f"The file says “{grade}”, but this report found otherwise. Do not run it on this plant."
        return Verdict("bad", "Refuted", meaning, refutations + doubts, facts)
    meaning = GRADE_MEANINGS[grade]
    tone = "doubt" if doubts and grade == "validated" else _TONES[grade]
    return Verdict(tone, grade.capitalize(), f"{meaning[0].upper()}{meaning[1:]}.", doubts, facts)


def verdict_table(controller: ControllerFile) -> Table:
    """The summary's rows, without those that the verdict has said already."""
    return Table([row for row in design_rows(controller) if row[0] not in ("Grade", "Missing", "Decay")])


def _broken_proof(subject: Subject) -> list[str]:
    if subject.region is None:
        return []
    if subject.model is None:
        return ["The file holds no certificate that could be checked."]
    try:
        Certified(subject.controller, subject.model).verify()
    except CertificationError as error:
        return [f"Checked again from the file's numbers: {error}"]
    return []


def _failed_starts(portrait: Portrait) -> list[str]:
    subject, loop = portrait.subject, portrait.loop
    if loop is None or subject.controller.lyapunov is None:
        return []
    levels = subject.controller.level(loop.states)
    if subject.plant is not None and any(isinstance(state.source, Derivative) for state in subject.states):
        failed, failure = ~(levels[-1] < 1), "end outside the region"  # the filters are not in the proof
    else:
        promise = subject.controller.lyapunov.decay ** (2.0 * np.arange(len(levels)))[:, None]
        failed, failure = ~(levels <= 1.001 * promise + 1e-6).all(axis=0), "do not keep the certified decay"
    if not failed.any():
        return []
    return [f"On {subject.simulated_on}, {failed.sum()} of {len(failed)} starts on the region's edge {failure}."]


def _facts(controller: ControllerFile) -> list[tuple[str, str, str]]:
    evidence = controller.evidence
    if controller.lyapunov is None or "extents" not in evidence:
        return []
    shares = [
        (max(abs(end - u.setpoint) / (abs(limit - u.setpoint) or 1e-300) for end, limit in ends), u, ends)
        for u in controller.inputs
        for ends in [list(zip(evidence["input_spans"][u.name], (u.low, u.high), strict=True))]
    ]
    _, busiest, ends = max(shares, key=lambda entry: entry[0])
    box = np.prod([state.high - state.low for state in controller.states if state.name in evidence["extents"]])
    size = {1: "length", 2: "area"}.get(len(evidence["extents"]), "volume")
    share = f"{100 * evidence['volume'] / box:.3g}% of the box of the ranges" if controller.enforce_ranges else "V ≤ 1"
    delay = evidence["simulated_tolerance"]["delay_samples"] + controller.delay
    return [
        (f"Certified {size}", f"{evidence['volume']:.3g}", share),
        ("Time constant", f"{evidence['time_constant']:.3g} s", "guaranteed, of the decay of √V"),
        (
            "Largest input",
            f"{max((end for end, _ in ends), key=abs):.3g}",
            f"{busiest.name}, whose range is {busiest.low:g} to {busiest.high:g}",
        ),
        (
            "Delay tolerated",
            f"{1000 * delay * controller.dt:.4g} ms",
            f"{delay} sample(s), by simulation; {controller.delay or 'none'} certified",
        ),
    ]
