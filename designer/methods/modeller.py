"""For any box: the model that fits there, its error bound, and the LMI problem that they make."""

from dataclasses import dataclass, replace

import numpy as np

from safedmd.designer.bounds.from_logs import MOST_SAMPLES, DataBound
from safedmd.designer.bounds.from_plant import SAFETY, bound_rows, rounding_floor, worst_ratios
from safedmd.designer.bounds.sectors import enclose
from safedmd.designer.data.samples import Box
from safedmd.designer.model.state_model import RowBound, StateModel
from safedmd.designer.model.surrogate import Regression, Surrogate, lift_over, regressors
from safedmd.designer.problem.settings import Settings
from safedmd.designer.proof.lifted import LiftedCertificate, OuterRegion, ProportionalBound
from safedmd.designer.sources.base import Source
from safedmd.designer.synthesis.formulation import Formulation
from safedmd.designer.synthesis.lifted import LiftedFormulation
from safedmd.designer.synthesis.state import StateFormulation
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError, InputError


@dataclass(frozen=True, eq=False)
class Modeller:
    """`regression` is the one on all the data, and `largest` the box that the search starts from.

    `error_share` scales every error bound. Below 1 it certifies nothing: it only asks what binds.
    """

    source: Source
    settings: Settings
    regression: Regression
    largest: Box
    thorough: bool = True
    error_share: float = 1.0

    @property
    def confined(self) -> bool:
        """Whether the region and its inputs stay in a box. Only the paper's own setting does without."""
        return self.source.problem.enforce_ranges or self.settings.region is None

    def formulate(self, box: Box) -> Formulation | None:
        """None where the model or its error has no finite bound, or the data are too sparse to give one."""
        if box is not self.largest and not self.source.has_data_in(box):
            return None
        try:
            regression = self._regression_on(box)
        except (InputError, CertificationError):  # undefined somewhere on this box
            return None
        if self.settings.method == "lifted":
            return self._lifted(regression.solve(), box)
        model = StateModel.of(regression.solve_pruned(), box)
        envelope = enclose(model.dictionary, model.W, box.states)
        if not envelope.finite:
            return None
        bound = self._row_bound(model).scaled(self.error_share)
        if not (bound.gains < 1e3).all():
            return None
        return StateFormulation(self.source.problem, self.settings, model, envelope, bound)

    def data_bound(self, box: Box) -> DataBound:
        samples = self.source.split.bound
        samples = samples.near(box, max(50 * self.regression.width, len(samples) // 10), self.source.window)
        return DataBound(samples.thinned(MOST_SAMPLES), box, self.source.window, self.settings.delta, self.thorough)

    def _regression_on(self, box: Box) -> Regression:
        whole = self.regression
        if self.settings.error_bound is not None or not self.confined or box is self.largest:
            return whole
        samples = self.source.for_fitting_on(box, whole.width)
        if samples is self.source.for_fitting:
            return whole
        rows = len(whole.triangle) - whole.width
        local = Regression.of(whole.dictionary, whole.inputs, samples, rows, self.source.window)
        return local if local.is_excited else whole

    def _row_bound(self, model: StateModel) -> RowBound:
        if self.source.plant is not None:
            return bound_rows(self.source.plant, model)
        return self.data_bound(model.box).on_rows(model)[0]

    def _lifted(self, surrogate: Surrogate, box: Box) -> Formulation | None:
        settings, (size, m) = self.settings, surrogate.B_0.shape
        z_units = np.sqrt(3 * (lift_over(surrogate.dictionary, box)[1] ** 2).mean(axis=0))
        z_units[: box.n] = box.states
        region = settings.region or OuterRegion(-np.diag(z_units**-2), np.zeros(size), float(size))
        if not self.confined:
            centre, R = region.as_ball()
            reach = (np.abs(centre) + np.linalg.norm(R, axis=1))[: box.n]
            box = replace(box, half_widths=np.append(reach, box.inputs))
        if settings.error_bound is not None:
            bound = ProportionalBound(*settings.error_bound, np.ones(size), np.ones(m))
        else:
            unit = LiftedCertificate(surrogate, ProportionalBound(1, 1, z_units, box.inputs), region, np.eye(m), 1, box)
            bound = unit.bound.scaled(self._lifted_constant(unit, box))
            if not bound.c_x < 1e3:
                return None

        def on(region: OuterRegion) -> LiftedFormulation:
            scaled = bound.scaled(self.error_share)
            return LiftedFormulation(self.source.problem, settings, surrogate, scaled, region, box, self.confined)

        if not settings.fitted:
            return on(region)
        fitted = map(on, on(region).fitted_regions())
        return next((option for option in fitted if option.propose(0.0, option.shares[-1])), None)

    def _lifted_constant(self, unit: LiftedCertificate, box: Box) -> float:
        """The c for which c·(‖z‖ + ‖u‖) bounds the error, in the units of `unit`."""
        if self.source.plant is not None:
            return float(SAFETY * worst_ratios(self.source.plant, box, unit.errors)[0] + rounding_floor(box))
        data, surrogate = self.data_bound(box), unit.surrogate
        samples = data.samples
        residuals = surrogate.residuals(samples.states, samples.inputs, samples.successors) / unit.bound.z_units

        def terms(w: Array) -> Array:
            return regressors(surrogate.dictionary.lift(box.physical(w)[0]), w[:, box.n :])

        def size(w: Array) -> Array:
            return unit.bound.at(surrogate.dictionary.lift(box.physical(w)[0]), w[:, box.n :] * box.inputs)

        return float(np.linalg.norm(data.gains(residuals, np.eye(len(surrogate.A)), terms, size)[0]))
