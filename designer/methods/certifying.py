"""The stages that the methods with an LMI on a surrogate share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from safedmd.designer.methods.base import Method, Task, dictionary_for, regress
from safedmd.designer.methods.evidence import describe_model, describe_region
from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.methods.refusal import Infeasible
from safedmd.designer.model.surrogate import Regression
from safedmd.designer.proof.certified import Certificate, Certified
from safedmd.designer.sources.base import Source
from safedmd.designer.validation.grading import grade
from safedmd.designer.validation.region import Region
from safedmd.designer.validation.state_settling import state_band
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import ControllerFile


@dataclass(frozen=True, eq=False)
class Fit:
    """`doubts` are those about the data, and rule out `validated`."""

    regression: Regression
    doubts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Proved:
    """`source` is the one whose error bound the proof rests on. `smaller` is as `grade` takes it."""

    certified: Certified
    source: Source
    smaller: Callable[[float], Certified | None] | None = None


class CertifyingMethod(Method[Fit, Proved]):
    covers_tolerance = True
    modeller: ClassVar[type[Modeller]]
    certificate: ClassVar[type[Certificate]]

    @abstractmethod
    def rows_to_fit(self, task: Task, dictionary: Dictionary) -> int:
        """Of the surrogate. Refuses a problem whose LMI would not fit in memory."""

    def learn(self, task: Task) -> Fit:
        doubts = task.source.diagnose()
        dictionary = dictionary_for(task)
        regression = regress(task, dictionary, task.source.for_fitting, self.rows_to_fit(task, dictionary))
        return Fit(regression, doubts + task.source.drift(dictionary))

    def propose(self, task: Task, model: Fit) -> Proved:
        """The best design that the primal check accepts."""
        modeller = self.modeller(task.source, task.settings, model.regression, task.source.largest_box())
        while (certified := modeller.best(partial(task.progress, "Searching for the region"))) is None:
            weaker = modeller.source.with_weaker_bound()
            if weaker is None or task.settings.error_bound is not None:
                raise Infeasible(modeller, model.doubts)
            modeller = replace(modeller, source=weaker)
        return Proved(certified, modeller.source, modeller.within if certified.controller.tracked else None)

    def grade(self, task: Task, model: Fit, candidate: Proved) -> ControllerFile:
        source = candidate.source
        task.progress("Trying to refute it", None)
        certified, verdict, level = grade(
            candidate.certified, source.refute, task.settings.delta, model.doubts, candidate.smaller
        )
        task.progress("Simulating delays", None)
        evidence = verdict.described() | describe_region(certified, source, verdict) | {"margin": certified.verify()}
        if source.is_noisy:
            box, delta = source.largest_box(), task.settings.delta
            band = state_band(certified.controller, certified.certificate, source.samples, box, delta)
            evidence["settles_within"] = None if band is None else band.tolist()
        return replace(
            certified.exported(),
            grade=verdict.grade,
            # Four standard deviations, so that the runtime's monitor does not take noise for a changed plant.
            lyapunov=replace(certified.lyapunov, noise=4 * source.noise_in(Region(certified.controller), verdict)),
            evidence=evidence | describe_model(certified, source, model.regression, level),
        )

    def read(self, controller: ControllerFile, where: str = "controller") -> Certified:
        if controller.lyapunov is None:
            return super().read(controller, where)
        return Certified.read(self.certificate, controller, where)
