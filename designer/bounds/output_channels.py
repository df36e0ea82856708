"""An output model and its growing error as one linear system, with a channel for each part of the error."""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.from_outputs import GrowingError
from safedmd.designer.bounds.intervals import Interval, derivative_bounds
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.systems import System
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.expressions.tree import variables_of
from safedmd.protocol.signals import setpoints

_CELLS = 1024


@dataclass(frozen=True, eq=False)
class OutputChannels:
    """`system` leads from (the channels' signals, u) to (their probes, u, z), as differences between two runs.

    The signals of a channel are no larger than its probes. The first p are the innovations. `signal_owners` and
    `probe_owners` say to which channel each belongs.
    """

    system: System
    signal_owners: Indices
    probe_owners: Indices
    p: int
    m: int

    @classmethod
    def of(cls, model: OutputModel, error: GrowingError) -> "OutputChannels":
        whole, p, m, n = model.whole, model.p, model.m, model.whole.order
        slopes, radii = observable_slopes(model, error.low, error.high)
        q = len(slopes)
        x, w, terms, pushes, u = np.split(np.eye(n + p + q + 4 * m), np.cumsum([n, p, q, 3 * m]))
        smooth = whole.C @ x
        y = smooth + model.noise @ w
        z = np.vstack([y, slopes @ y + terms])
        acting = whole.G[:, p : p + m] if error.joins_inputs else model.acting
        following = whole.F @ x + whole.G @ np.vstack([y, u, z[p:]]) + acting @ sum(np.split(pushes, 3))
        plain, own = model.plain, x[: model.plain.order]
        step = plain.C @ (plain.F @ own + plain.G @ np.vstack([plain.C @ own, u, slopes @ plain.C @ own + terms]) - own)
        probes = [error.doubt @ x[plain.order :], *(_summed(radius, y) for radius in radii)]
        probes += [gain * u[j : j + 1] for j, gain in enumerate(error.gain)]
        probes += [*(_summed(row, y) for row in error.stiffness), *(_summed(row, step) for row in error.drag)]
        outputs = np.vstack([*probes, u, z])
        return cls(
            System(following[:, :n], following[:, n:], outputs[:, :n], outputs[:, n:]),
            np.append(np.zeros(p, dtype=int), np.arange(1, len(probes))),
            np.repeat(np.arange(len(probes)), [len(rows) for rows in probes]),
            p,
            m,
        )

    @property
    def probes(self) -> slice:
        return slice(len(self.probe_owners))

    @property
    def signals(self) -> slice:
        return slice(len(self.signal_owners))

    @property
    def innovations(self) -> slice:
        return slice(self.p)

    @property
    def pushes(self) -> slice:
        """The signals that act as a load on each input."""
        return slice(self.signals.stop - self.m, self.signals.stop)

    @property
    def commands(self) -> slice:
        return slice(self.probes.stop, self.probes.stop + self.m)

    @property
    def readings(self) -> slice:
        return slice(self.commands.stop, self.commands.stop + self.p)

    def scaled_loop(self, law: System, multipliers: Array) -> System:
        """From the signals to the probes. If its gain is below 1, no error within the bound upsets the loop."""
        loop = self.system.closed_by(law).part(self.probes, self.signals)
        into, out = multipliers[self.signal_owners], multipliers[self.probe_owners, None]
        return System(loop.A, loop.B / into, out * loop.C, out * loop.D / into)


def _summed(weights: Array, rows: Array) -> Array:
    """Probes whose norm is at least Σ weights·|rows|, by the Cauchy–Schwarz inequality."""
    return np.asarray(np.sqrt(weights * weights.sum())[:, None] * rows)


def observable_slopes(model: OutputModel, low: Array, high: Array) -> tuple[Array, Array]:
    """(J, r) such that each ∂φ/∂y is within r of J on the box, by interval arithmetic. NaN where none is known."""
    p, centre, expressions = model.p, setpoints(model.outputs), model.dictionary.expressions[model.p :]
    least, most = np.zeros((2, len(expressions), p))
    for row, expression in enumerate(expressions):
        axes = sorted(variables_of(expression))
        pieces = int(_CELLS ** (1 / max(len(axes), 1)) + 1e-9)
        edges = centre + np.linspace(low, high, pieces + 1) * model.units[:p]
        cells = [Interval.point(value) for value in centre]
        for axis, index in zip(
            axes, np.indices([pieces] * len(axes)).reshape(len(axes), -1) if axes else (), strict=True
        ):
            cells[axis] = Interval(edges[index, axis], edges[index + 1, axis])
        for axis in axes:
            slope = derivative_bounds(expression, cells, axis)
            least[row, axis], most[row, axis] = np.min(slope.low), np.max(slope.high)
    return (most + least) / 2 * model.units[:p], (most - least) / 2 * model.units[:p] * (1 + 1e-9)
