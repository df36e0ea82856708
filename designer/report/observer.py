"""The page of an observer."""

from safedmd.designer.report.design_sections import details_section
from safedmd.designer.report.design_verdict import TONES, verdict_table
from safedmd.designer.report.observed import Observed
from safedmd.designer.report.observer_plots import frequency_plot, prediction_plot, settling_plot, step_plots
from safedmd.designer.report.page import Page, Plot, Section, Verdict
from safedmd.designer.report.run import Run
from safedmd.designer.report.run_sections import run_section, run_verdict
from safedmd.designer.results.summary import GRADE_MEANINGS
from safedmd.protocol.errors import CertificationError, plural

_NO_LOGS = "The controller file does not hold the logs. Add --problem to see them against the model."


def observer_page(observed: Observed, run: Run | None) -> Page:
    controller, model, verdict = observed.controller, observed.model, _verdict(observed)
    fit: list[Plot | str] = [
        prediction_plot(observed) if len(observed.held_out) else _NO_LOGS,
        frequency_plot(observed),
    ]
    sections = [
        Section("Verdict", [verdict, *([run_verdict(run)] if run else []), verdict_table(controller, verdict)]),
        Section("Fit", fit),
        *([] if verdict.tone == "bad" else [Section("Closed loop", [settling_plot(observed), *step_plots(observed)])]),
        *([run_section(run)] if run else []),
        details_section(controller),
    ]
    subtitle = f"A controller for {plural(model.p, 'output')} and {plural(model.m, 'input')}"
    return Page(controller.name, f"{subtitle}, at {1 / controller.dt:.6g} Hz", sections)


def _verdict(observed: Observed) -> Verdict:
    controller, model = observed.controller, observed.model
    doubts, meaning = list(controller.evidence.get("missing", ())), GRADE_MEANINGS[controller.grade]
    if observed.foreign:
        doubts.append("These logs are not the ones on which the grade was earned. To grade it here, run safedmd check.")
    try:
        observed.certificate.verify(controller)
    except CertificationError as error:
        meaning = f"The file says “{controller.grade}”, but this report found otherwise. Do not run it."
        return Verdict("bad", "Refuted", meaning, [f"Checked again from the file's numbers: {error}", *doubts])
    band = zip(model.outputs[:2], observed.certificate.band * model.units[: model.p], strict=False)
    facts = [("Settles within", f"±{width:.3g}", signal.name) for signal, width in band]
    facts.append(("Order", str(model.short.order), f"and {plural(max(model.delays), 'sample')} of delay"))
    facts.append(
        ("Gain tolerated", f"±{observed.certificate.error.gain.min():.0%}", "certified, beside all other doubt")
    )
    tone = "doubt" if doubts else TONES[controller.grade]
    return Verdict(tone, controller.grade.capitalize(), f"{meaning[0].upper()}{meaning[1:]}.", doubts, facts)
