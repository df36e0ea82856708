"""What the page of an observer is about: its certificate, and any logs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedmd.designer.data.series import CHECK
from safedmd.designer.definition import Problem, definition_of
from safedmd.designer.methods.observer.method import read_certificate, series_of
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.proof.observer import ObserverCertificate
from safedmd.designer.recheck import require_same_loop
from safedmd.designer.sources.kinds import open_for_observer
from safedmd.protocol.arrays import Indices
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.disk import PathLike


@dataclass(frozen=True, eq=False)
class Observed:
    """`foreign` says that the logs are not the ones on which the controller earned its grade."""

    controller: ControllerFile
    certificate: ObserverCertificate
    residuals: Residuals | None = None
    foreign: bool = False

    @classmethod
    def open(cls, controller: ControllerFile, problem: Problem | PathLike | None, where: str) -> "Observed":
        certificate = read_certificate(controller, where)
        if problem is None:
            return cls(controller, certificate)
        given = definition_of(problem).given
        require_same_loop(controller, given.file, where)
        samples = open_for_observer(given).samples
        foreign = samples.digest() != controller.provenance.get("data_hash")
        return cls(controller, certificate, certificate.model.residuals(series_of(samples)), foreign)

    @property
    def model(self) -> OutputModel:
        return self.certificate.model

    @cached_property
    def held_out(self) -> Indices:
        if self.residuals is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self.residuals.usable & (self.foreign | (self.residuals.series.roles == CHECK)))
