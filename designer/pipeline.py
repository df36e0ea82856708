"""From a problem to a graded controller."""

from dataclasses import replace

from safedmd.designer.definition import Problem, as_problem, definition_of
from safedmd.designer.methods.base import Task
from safedmd.designer.methods.lasting import design_with_any_error
from safedmd.designer.results.provenance import provenance
from safedmd.designer.results.summary import Design
from safedmd.designer.sources.base import Progress
from safedmd.designer.sources.kinds import open_source
from safedmd.designer.threads import one_blas_thread
from safedmd.protocol.files.disk import PathLike
from safedmd.sim.own.base import reporting_to
from safedmd.sim.settings import read_simulation


def design(problem: Problem | PathLike, *, progress: Progress | None = None) -> Design:
    """Learn a surrogate, bound its error, solve the LMIs, try to refute the result, and grade it.

    `progress(stage, fraction or None)` is called along the way. Raises `InputError` for a bad problem, and
    `CertificationError` when no controller can be certified.
    """
    problem = as_problem(problem)
    definition, report = definition_of(problem), progress or (lambda *_: None)
    file, method = definition.given.file, definition.method
    if "simulation" in file.root:
        read_simulation(file)  # a typo there should not wait for the first run
    with one_blas_thread(), reporting_to(progress):
        source = open_source(definition.given, report)
        task = Task(source, definition.settings, definition.dictionary, report)
        controller, source = design_with_any_error(method, task, definition.given)
    return Design(replace(controller, provenance=provenance(file.root.values, source)), problem, source)
