"""From a problem to a graded controller."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from safedmd.designer.data.diagnosis import diagnose_logs, require_excitation
from safedmd.designer.data.setpoint import offset_in_logs
from safedmd.designer.definition import Problem, as_problem
from safedmd.designer.methods.lqr import design_lqr
from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.methods.refusal import explain_refusal
from safedmd.designer.model.selection import choose_dictionary
from safedmd.designer.model.surrogate import Regression
from safedmd.designer.problem.settings import Settings
from safedmd.designer.proof.certified import Certified
from safedmd.designer.results.evidence import (
    describe_model,
    describe_region,
    describe_verdict,
    noise_allowance,
    provenance,
)
from safedmd.designer.results.summary import Design
from safedmd.designer.sources.base import Progress, Source
from safedmd.designer.synthesis.lmi import require_memory
from safedmd.designer.synthesis.search import Search
from safedmd.designer.validation.grading import ONLY_THE_FIT, grade
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.disk import PathLike
from safedmd.sim.settings import read_simulation


def design(problem: Problem | PathLike, *, progress: Progress | None = None) -> Design:
    """Learn a surrogate, bound its error, solve the LMIs, try to refute the result, and grade it.

    `progress(stage, fraction or None)` is called along the way. Raises `InputError` for a bad problem, and
    `CertificationError` when no controller can be certified.
    """
    problem = as_problem(problem)
    if "simulation" in problem._file.root:
        read_simulation(problem._file)  # a typo there should not wait for the first run
    # The matrices are small: BLAS threads only spin, and would make the result depend on the machine's cores.
    with threadpool_limits(1):
        return Design(_run_stages(problem, progress or (lambda *_: None)), problem)


def _run_stages(problem: Problem, report: Progress) -> ControllerFile:
    settings, source = problem._settings, Source.open(problem, report)
    source.require_enough()
    doubts = diagnose_logs(source.problem, source.samples) if source.sampling is None else ()
    dictionary = _dictionary(problem, source, report)
    regression = _regress(source, settings, dictionary, report)
    if settings.method == "lqr":
        baseline = design_lqr(source.problem, settings, regression)
        return replace(baseline, evidence={"notes": list(source.notes)}, provenance=provenance(source))

    box = source.largest_box()
    if source.sampling is None:
        doubts += offset_in_logs(dictionary, source.problem.inputs, source.samples, box)
    certified, doubts = _certify(Modeller(source, settings, regression, box), doubts, report)
    report("Trying to refute it", None)
    certified, verdict, level = grade(certified, source, settings.delta, doubts)
    report("Simulating delays", None)
    evidence = describe_verdict(verdict) | describe_region(certified, source, verdict) | {"margin": certified.verify()}
    return replace(
        certified.exported(),
        grade=verdict.grade,
        lyapunov=replace(certified.lyapunov, noise=noise_allowance(certified, source, verdict)),
        evidence=evidence | describe_model(certified, source, regression, level),
        provenance=provenance(source),
    )


def _dictionary(problem: Problem, source: Source, report: Progress) -> Dictionary:
    states = source.problem.states
    if problem._dictionary is not None:  # parsed again, since the setpoint may have been settled
        return Dictionary.parse(states, problem._dictionary.observables, source.problem.root.where("dictionary"))
    report("Choosing observables", None)
    return choose_dictionary(states, source.problem.inputs, source.for_fitting, source.window)


def _regress(source: Source, settings: Settings, dictionary: Dictionary, report: Progress) -> Regression:
    n, inputs, size = len(source.problem.states), source.problem.inputs, dictionary.size
    m = len(inputs)
    if settings.method == "lifted":
        require_memory(size, m, size + m, bilinear=True)
    elif settings.method == "state":
        require_memory(n + m * settings.delay, m, (n + m) * (1 if source.plant else 2), bilinear=False)
    if source.sampling is None:
        require_excitation(source.problem, source.samples, dictionary)
    samples = source.samples if settings.method == "lqr" else source.for_fitting
    rows = n if settings.method == "state" else size
    regression = Regression.of(
        dictionary, inputs, samples, rows, source.window, lambda done: report("Fitting the model", done)
    )
    regression.require_full_rank()
    return regression


def _certify(modeller: Modeller, doubts: tuple[str, ...], report: Progress) -> tuple[Certified, tuple[str, ...]]:
    """The best design that the primal check accepts, and `doubts` with any that it adds."""
    attempts = [(modeller, doubts)]
    if modeller.source.plant is None and modeller.settings.error_bound is None:
        attempts.append((replace(modeller, thorough=False), (*doubts, ONLY_THE_FIT)))
    for attempt, missing in attempts:
        proposal = Search(attempt, lambda done: report("Searching for the region", done)).run()
        if proposal is not None:
            return proposal.certified(), missing
    report("Finding what binds", None)
    raise explain_refusal(attempts[-1][0], doubts)
