"""The certificate of the `state` method: what is stored, and its check from the exported numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safedmd.designer.bounds.channels import state_channels
from safedmd.designer.bounds.error import RowBound
from safedmd.designer.bounds.sectors import enclose
from safedmd.designer.linear_algebra import balanced_inverse, extents
from safedmd.designer.model.state_model import UNDRIVEN, StateModel
from safedmd.designer.problem.box import Box
from safedmd.designer.proof.inequalities import channel_margin, require
from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import PreviousInput, setpoints


@dataclass(frozen=True, eq=False)
class StateCertificate:
    """In the model's box units. `feedforward` is K_p on the model's terms.

    `slopes` and `input_slopes` split each term, and each row of K z, into a linear part and a remainder.
    """

    model: StateModel
    bound: RowBound
    slopes: Array
    feedforward: Array
    input_slopes: Array
    multipliers: Array

    def step(self, states: Array, inputs: Array) -> Array:
        return self.model.step(states, inputs)

    def errors(self, states: Array, inputs: Array, successors: Array) -> tuple[Array, Array]:
        """(size of the residual, its bound), with a column for each of the bound's directions."""
        allowed = self.bound.at(self.model.box.relative(states, inputs))
        return np.abs(self.model.residuals(states, inputs, successors) @ self.bound.directions), allowed

    def shrunk(self, level: float) -> "StateCertificate":
        return replace(self, multipliers=self.multipliers * level)

    def term_gains(self) -> tuple[Array, Array]:
        """What the feedforward puts into K and into K_w, for u in box units."""
        model = self.model
        blocks = [
            self.feedforward[:, model.drivers == driver] @ model.W[model.drivers == driver]
            for driver in (UNDRIVEN, *range(len(model.box.inputs)))
        ]
        return blocks[0], np.hstack([block / width for block, width in zip(blocks[1:], model.box.inputs, strict=True)])

    def verify(self, controller: ControllerFile) -> float:
        """The margin of the primal inequality. Raises unless it is positive and the region keeps all ranges."""
        assert controller.lyapunov is not None
        model, box, m = self.model, self.model.box, len(controller.inputs)
        size, ranges = len(controller.states), Box.within(model.dictionary.states, controller.inputs)
        require(
            ((box.half_widths > 0) & (box.half_widths <= ranges.half_widths)).all(),
            "its box leaves the ranges",
        )
        require(len(controller.lyapunov.P_inverse) == size, "V is not a function of the states alone")
        widths = box.half_widths[:size]
        P_inverse = controller.lyapunov.P_inverse * np.outer(widths, widths)
        P = balanced_inverse(P_inverse)
        require((np.diag(P) <= 1).all(), "the region leaves the box in which the error is bounded")

        K, K_w = controller.K / box.inputs[:, None], controller.K_w / box.inputs[:, None]
        term_K, term_K_w = self.term_gains()
        same = np.allclose(K[:, size:], term_K[:, box.n :], rtol=1e-12, atol=0)
        same &= not K_w.any() if controller.delay else np.allclose(K_w, term_K_w, rtol=1e-12, atol=0)
        require(same and not (controller.delay and self.feedforward.any()), "the gains are not the certified ones")
        envelope = enclose(model.dictionary, model.W, box.states)
        require(envelope.finite, "an observable has no bounded slope on the box")
        undriven = model.drivers == UNDRIVEN
        linear = K[:, :size] * widths
        linear[:, : box.n] += self.feedforward[:, undriven] @ self.slopes[undriven] - term_K[:, : box.n] * box.states
        margin = channel_margin(
            state_channels(model, envelope, self.slopes, self.bound, controller.delay),
            P_inverse,
            linear,
            np.pad(self.feedforward, ((0, 0), (0, box.n))),
            self.multipliers,
            np.eye(m),
            controller.lyapunov.decay,
        )
        require(margin > 0, "V is not proved to fall")

        # |u| ≤ a + b·max|u| in box units, so a + b < 1 keeps every input inside.
        remainder = enclose(controller.dictionary, K, widths).reach(self.input_slopes)
        recycled = enclose(controller.dictionary, K_w.reshape(m * m, -1), widths).reach().reshape(m, m) @ box.inputs
        require((extents(self.input_slopes, P) + remainder + recycled < 1).all(), "an input may leave its range")
        return margin

    def to_json(self) -> dict[str, Any]:
        model = self.model
        arrays = {
            "half_widths": model.box.half_widths,
            "A": model.A,
            "B": model.B,
            "term_directions": model.G.T,
            "term_weights": model.W,
            "term_drivers": model.drivers,
            "term_slopes": self.slopes,
            "term_feedforward": self.feedforward.T,
            "error_directions": self.bound.directions,
            "error_gains": self.bound.gains,
            "error_probes": self.bound.probes,
            "input_slopes": self.input_slopes,
            "multipliers": self.multipliers,
        }
        return {key: value.tolist() for key, value in arrays.items()}

    @classmethod
    def read(cls, table: Table, controller: ControllerFile) -> "StateCertificate":
        states = tuple(state for state in controller.states if not isinstance(state.source, PreviousInput))
        dictionary = Dictionary.parse(states, controller.dictionary.observables, table.where())
        n, m = len(states), len(controller.inputs)
        drivers = table.array("term_drivers", (None,))
        if not np.isin(drivers, np.arange(UNDRIVEN, m)).all():
            raise table.error("term_drivers", "expected -1 or the index of an input")
        pending = [state.source.of for state in controller.states[n:] if isinstance(state.source, PreviousInput)]
        require(
            pending in ([], [signal.name for signal in controller.inputs]),
            "its pending inputs are out of order",
        )
        count, probes = len(drivers), table.array("error_probes", (None, n + m))
        directions = table.array("error_directions", (n, n))
        require(np.allclose(directions.T @ directions, np.eye(n)), "its error bound leaves out a direction")
        model = StateModel(
            dictionary,
            Box(setpoints(states + controller.inputs), table.array("half_widths", (n + m,)), n),
            table.array("A", (n, n)),
            table.array("B", (n, m)),
            table.array("term_directions", (count, n)).T,
            table.array("term_weights", (count, dictionary.size)),
            drivers.astype(int),
        )
        return cls(
            model,
            RowBound(directions, table.array("error_gains", (n, len(probes))), probes),
            table.array("term_slopes", (count, n)),
            table.array("term_feedforward", (count, m)).T,
            table.array("input_slopes", (m, len(controller.states))),
            table.array("multipliers", (count + n,)),
        )
