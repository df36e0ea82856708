"""A controller's own model as a plant to simulate, driven by the errors that it makes on the problem's logs."""

from collections.abc import Callable, Sequence

import numpy as np

from safedmd.designer.data.samples import Samples
from safedmd.designer.data.series import Series
from safedmd.designer.definition import Problem, definition_of
from safedmd.designer.methods.kinds import read_certified
from safedmd.designer.methods.observer.method import read_certificate
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.recheck import require_same_loop
from safedmd.designer.sources.kinds import open_source
from safedmd.designer.synthesis.observer import offset_at_rest, resting
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.signals import setpoints

NO_EVIDENCE = (
    "The plant is the controller's own learned model, with the noise of its logs. This shows that the loop runs, "
    "and is no independent evidence that it holds the rig."
)
_MOST_ROWS = 50_000
Step = Callable[[Array, Array], Array]


class LearnedPlant:
    """`advance` moves `state` on by one sample under `input`. The logs' errors are replayed from a place by lot."""

    def __init__(self, path: PathLike, problem: Problem | PathLike, start: Sequence[float], seed: int) -> None:
        controller, given = ControllerFile.load(path), definition_of(problem).given
        require_same_loop(controller, given.file, str(path))
        if controller.lyapunov is None:
            raise InputError(f"{path}: an uncertified controller holds no model; design one with another method")
        if given.has_plant:
            raise given.file.root.error("plant", "these equations are a better plant than any model; leave out --model")
        samples, self.state, self.input = open_source(given).samples, np.array(start), setpoints(controller.inputs)
        if controller.observer is not None:
            self._step, self._errors = _of_outputs(read_certificate(controller, str(path)).model, samples, self.state)
        else:
            self._step, samples = read_certified(controller, str(path)).certificate.step, samples.thinned(_MOST_ROWS)
            self._errors = samples.successors - self._step(samples.states, samples.inputs)
        self._row = int(np.random.default_rng(abs(seed)).integers(len(self._errors)))

    def advance(self, fraction: float = 1.0) -> None:
        self._row = (self._row + 1) % len(self._errors)
        with np.errstate(all="ignore"):
            self.state[:] = self._step(self.state, self.input) + self._errors[self._row]


def _of_outputs(model: OutputModel, samples: Samples, start: Array) -> tuple[Step, Array]:
    series, whole, p, n = Series.of(samples), model.whole, model.p, model.plain.order
    residuals = model.residuals(series.only(series.spread(_MOST_ROWS)))
    centre, units, steady, input_units = (
        setpoints(model.outputs),
        model.units,
        setpoints(model.inputs),
        half_ranges(model.inputs),
    )
    z, (still, holding) = model.dictionary.lift(start) / units, resting(model)
    x = np.linalg.solve(np.eye(whole.order) - whole.F, whole.G @ np.concatenate([z[:p], holding @ z, z[p:]]))
    x[:n] = still @ z + offset_at_rest(model)

    def step(y: Array, u: Array) -> Array:
        z = model.dictionary.lift(y) / units
        x[:] = whole.F @ x + whole.G @ np.concatenate([z[:p], (u - steady) / input_units, z[p:]])
        return np.asarray(centre + (whole.C @ x + whole.c) * units[:p])

    errors = residuals.w[residuals.usable] @ model.noise.T * units[:p]
    if not len(errors):
        raise InputError("these logs are too short to show the model's noise; name the logs of the design under [data]")
    return step, errors
