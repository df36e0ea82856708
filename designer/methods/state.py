"""`method = "state"`: V is a function of the states, and the error bound is measured."""

from typing import ClassVar

import numpy as np

from safedmd.designer.bounds.sectors import enclose
from safedmd.designer.methods.base import Task
from safedmd.designer.methods.certifying import CertifyingMethod
from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.model.state_model import StateModel
from safedmd.designer.model.surrogate import Regression
from safedmd.designer.problem.box import Box
from safedmd.designer.proof.state import StateCertificate
from safedmd.designer.synthesis.formulation import Formulation
from safedmd.designer.synthesis.lmi import require_memory
from safedmd.designer.synthesis.state import StateFormulation
from safedmd.designer.validation.closed_loop import Dynamics, jacobians
from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.dictionary import Dictionary


class StateModeller(Modeller):
    poor_dictionary = (
        "the model's error is too large even close to the setpoint. Add the missing terms to the dictionary "
        "and any missing state; friction or backlash that does not fade at the setpoint cannot be certified"
    )

    def linear_part(self) -> tuple[Array, Array]:
        dynamics: Dynamics = self.source.truth or self.regression.solve()
        # The wider difference is not fooled by a jump, such as dry friction, into seeing a huge slope.
        options = [jacobians(dynamics, self.largest, nudge) for nudge in (1e-4, 1e-2)]
        return options[int(np.linalg.norm(options[0][0]) > 2 * np.linalg.norm(options[1][0]))]

    def unbounded_observable(self) -> str | None:
        dictionary = self.regression.dictionary
        bounded = np.isfinite(enclose(dictionary, np.eye(dictionary.size), 1e-3 * self.largest.states).reach())
        return None if bounded.all() else dictionary.labels[int(np.argmin(bounded))]

    def _formulate(self, regression: Regression, box: Box) -> Formulation | None:
        model = StateModel.of(regression.solve_pruned(), box)
        envelope = enclose(model.dictionary, model.W, box.states)
        if not envelope.finite:
            return None
        bound = self.source.bound_rows(model, regression.width, self.settings.delta).scaled(self.error_share)
        if not (bound.gains < 1e3).all():
            return None
        return StateFormulation(self.source.outline, self.settings, model, envelope, bound)


class StateMethod(CertifyingMethod):
    name = "state"
    keys: ClassVar[tuple[str, ...]] = ("time_constant", "delta", "bilinear_gain", "delay")
    layout = "random"
    modeller = StateModeller
    certificate = StateCertificate

    def rows_to_fit(self, task: Task, dictionary: Dictionary) -> int:
        n, m = len(dictionary.states), len(task.source.outline.inputs)
        require_memory(n + m * task.settings.delay, m, (n + m) * task.source.probes_per_signal, bilinear=False)
        return n
