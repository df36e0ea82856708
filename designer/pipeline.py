"""From a problem to a graded controller, and the check of one that exists."""

from dataclasses import replace
from typing import Any

import numpy as np

from safedmd.designer.baseline import design_lqr
from safedmd.designer.certificate import Certified
from safedmd.designer.closed_loop import plant_size
from safedmd.designer.diagnosis import diagnose_logs, require_excitation
from safedmd.designer.evidence import describe_fit, describe_region, describe_verdict, provenance
from safedmd.designer.grading import grade, refute
from safedmd.designer.lmi import require_memory
from safedmd.designer.modeller import Modeller
from safedmd.designer.problem import Problem, as_problem
from safedmd.designer.refusal import explain_refusal
from safedmd.designer.results import Check, Design
from safedmd.designer.search import Search
from safedmd.designer.selection import choose_dictionary
from safedmd.designer.setpoint import offset_in_logs
from safedmd.designer.settings import Settings
from safedmd.designer.source import Progress, Source
from safedmd.designer.surrogate import Regression
from safedmd.protocol.controller_file import ControllerFile
from safedmd.protocol.dictionary import Dictionary
from safedmd.protocol.errors import InputError
from safedmd.protocol.files import PathLike
from safedmd.protocol.signals import names
from safedmd.sim.settings import read_simulation

_ONLY_THE_FIT = (
    "No LMI is feasible for an error bound that allows for terms beyond the dictionary. The bound covers only the "
    "uncertainty of the fitted coefficients; more or cleaner data may close the gap."
)


def design(problem: Problem | PathLike, *, progress: Progress | None = None) -> Design:
    """Learn a surrogate, bound its error, solve the LMIs, try to refute the result, and grade it.

    `progress(stage, fraction or None)` is called along the way. Raises `InputError` for a bad problem, and
    `CertificationError` when no controller can be certified.
    """
    problem, report = as_problem(problem), progress or (lambda *_: None)
    settings = problem._settings
    if "simulation" in problem._file.root:
        read_simulation(problem._file)  # a typo there should not wait for the first run
    source = Source.open(problem, report)
    missing = diagnose_logs(source.problem, source.samples) if source.sampling is None else ()
    dictionary = _dictionary(problem, source, report)
    regression = _regress(source, settings, dictionary, report)
    if settings.method == "lqr":
        evidence = {"notes": list(source.notes)}
        controller = design_lqr(source.problem, settings, regression)
        return Design(replace(controller, evidence=evidence, provenance=provenance(source)), problem)
    if source.plant is None:
        missing += offset_in_logs(dictionary, source.problem.inputs, source.samples, source.largest_box())

    certified, thorough = _certify(Modeller(source, settings, regression, source.largest_box()), report)
    report("Trying to refute it", None)
    missing = (missing if source.plant is None else ()) + (() if thorough else (_ONLY_THE_FIT,))
    certified, verdict, level = grade(certified, source, settings.delta, missing)
    report("Simulating delays", None)
    evidence = (
        describe_verdict(verdict)
        | describe_region(certified, source)
        | _describe_model(source, regression, certified, level)
    )
    controller = replace(
        certified.exported(),
        grade=verdict.grade,
        lyapunov=replace(certified.lyapunov, noise=_noise_allowance(certified, source, verdict.facts)),
        evidence=evidence | {"margin": certified.verify()},
        provenance=provenance(source),
    )
    return Design(controller, problem)


def check(controller: Design | ControllerFile | PathLike, problem: Problem | PathLike) -> Check:
    """Check a controller's certificate again, and try to refute it on this problem's plant or logs.

    Raises `CertificationError` if the certificate does not hold, or a counter-example is found.
    """
    file = controller.controller if isinstance(controller, Design) else controller
    where = "controller" if isinstance(file, ControllerFile) else str(file)
    file = file if isinstance(file, ControllerFile) else ControllerFile.load(file)
    certified, problem = Certified.read(file, where), as_problem(problem)
    _require_same_loop(file, problem, where)
    margin = certified.verify()
    source = Source.open(problem, settle=False)
    held_out, missing = None if source.sampling else source.samples, tuple[str, ...]()
    if source.plant is None:
        missing = diagnose_logs(source.problem, source.samples)
        missing += (
            offset_in_logs(file.dictionary, file.inputs, source.samples, source.largest_box())
            if not file.delay
            else ()
        )
        if source.samples.digest() == file.provenance.get("data_hash"):
            held_out = source.split.check
            missing += (_ONLY_THE_FIT,) if _ONLY_THE_FIT in file.evidence.get("missing", ()) else ()
    verdict = refute(certified, source, held_out, problem._settings.delta, seed=1000).lacking(*missing)
    if verdict.counter_example is not None:
        raise verdict.counter_example.as_error(
            file, "Do not run it on this plant; design a controller for this problem"
        )
    return Check(file.name, verdict.grade, describe_verdict(verdict) | {"margin": margin})


def _dictionary(problem: Problem, source: Source, report: Progress) -> Dictionary:
    states = source.problem.states
    if problem._dictionary is not None:  # parsed again, since the setpoint may have been settled
        return Dictionary.parse(
            states, problem._dictionary.observables, source.problem.root.where("dictionary")
        )
    report("Choosing observables", None)
    return choose_dictionary(states, source.problem.inputs, source.for_fitting, source.window)


def _regress(source: Source, settings: Settings, dictionary: Dictionary, report: Progress) -> Regression:
    n, m, size = len(source.problem.states), len(source.problem.inputs), dictionary.size
    if settings.method == "lifted":
        require_memory(size, m, size + m, bilinear=True)
    elif settings.method == "state":
        require_memory(
            n + m * settings.delay, m, (n + m) * (2 if source.plant is None else 1), bilinear=False
        )
    if source.sampling is None:
        require_excitation(source.problem, source.samples, dictionary)
    samples = source.samples if settings.method == "lqr" else source.for_fitting
    rows = n if settings.method == "state" else size
    regression = Regression.of(
        dictionary,
        source.problem.inputs,
        samples,
        rows,
        source.window,
        lambda done: report("Fitting the model", done),
    )
    regression.require_full_rank()
    return regression


def _certify(modeller: Modeller, report: Progress) -> tuple[Certified, bool]:
    """The best design that the primal check accepts, and whether its error bound is the thorough one."""
    may_fall_back = modeller.source.plant is None and modeller.settings.error_bound is None
    for thorough in (True, False) if may_fall_back else (True,):
        modeller = replace(modeller, thorough=thorough)
        proposal = Search(modeller, lambda done: report("Searching for the region", done)).run()
        if proposal is not None:
            return proposal.certified(), thorough
    report("Finding what binds", None)
    raise explain_refusal(modeller)


def _describe_model(
    source: Source, regression: Regression, certified: Certified, level: float
) -> dict[str, Any]:
    box, dt, notes = source.largest_box(), source.problem.dt, list(source.notes)
    fits = {"fit": describe_fit(certified.certificate, box, dt)}
    if source.window > 1:
        plain = Regression.of(
            regression.dictionary, regression.inputs, source.for_fitting.thinned(100_000), box.n
        )
        fits["one_step_fit"] = describe_fit(plain.solve_pruned(), box, dt)
        notes.append(
            f"Sensor noise biases a one-step fit of these logs, so the model fits means over {source.window} samples."
        )
    signals = source.problem.states + source.problem.inputs
    short = [
        s.name
        for s, seen in zip(signals, box.half_widths / source.ranges().half_widths, strict=True)
        if seen < 0.9
    ]
    if short and certified.controller.enforce_ranges:
        notes.append(
            f"The data span less than the range of {', '.join(short)}; the design stays inside the data."
        )
    if level < 1:
        notes.append(
            f"The check did not bear out the LMIs' whole region; it was shrunk to {level:.3g} of that level of V."
        )
    return fits | {"notes": notes}


def _noise_allowance(certified: Certified, source: Source, facts: dict[str, Any]) -> float:
    """Four standard deviations of what the data's noise adds to √V in one sample."""
    if source.sampling is None:
        return 4 * float(facts.get("noise", 0.0))
    nudges = (
        np.eye(len(source.problem.states), len(certified.controller.states))
        * source.sampling.noise
        / np.sqrt(3)
    )
    centre = np.array([state.setpoint for state in certified.controller.states])
    return 4 * float(np.sqrt(certified.controller.level(centre + nudges).sum()))


def _require_same_loop(controller: ControllerFile, problem: Problem, where: str) -> None:
    file = problem._file
    states = controller.states[: plant_size(controller)]
    for what, ours, theirs in (
        ("states", names(states), names(file.states)),
        ("inputs", names(controller.inputs), names(file.inputs)),
        ("derivatives", [state.source for state in states], [state.source for state in file.states]),
        ("dt", controller.dt, file.dt),
    ):
        if ours != theirs:
            raise InputError(
                f"{file.root.where(what)}: {theirs} here, but {ours} in {where}; make them the same"
            )
