"""An observer run on the equations of which it sees only the outputs."""

import contextlib

import numpy as np

from safedmd.designer.data.setpoint import find_rest
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.proof.observer import ObserverCertificate
from safedmd.designer.validation.trials import corners, run_law, settling_time, stepper
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import highs, lows, names, setpoints
from safedmd.sim.plant import Plant


def check_on_equations(
    controller: ControllerFile, certificate: ObserverCertificate, plant: Plant
) -> tuple[str, tuple[str, ...]]:
    """Runs from the corners of the starts to the far ends of the references: what was tested, and any doubts."""
    assert controller.observer is not None
    model, outputs = certificate.model, names(controller.states)
    picked = [names(plant.states).index(name) for name in outputs]
    tracked = [outputs.index(signal.name) for signal in controller.tracked]
    first = corners(controller.observer.starts)
    references = (lows(controller.tracked) + highs(controller.tracked)) - first[:, tracked]
    x, step = np.tile(setpoints(plant.states), (len(first), 1)), stepper(plant)
    for row, start in zip(x, first, strict=True):
        row[picked] = start
        with contextlib.suppress(CertificationError):  # where it cannot rest, the hidden states are at the setpoint
            row[:] = setpoints(find_rest(plant, outputs, np.append(row, setpoints(plant.inputs))).states)

    def rigs(inputs: Array, _: Array) -> Array:
        x[:] = step(x, inputs)
        return x[:, picked]

    if (governor := controller.governor) is None:
        samples = settling_time(1 / (1 - spectral_radius(certificate.loop(controller).A)), 0)
    else:
        samples = settling_time(1 / (1 - governor.decay), np.ptp(governor.span, axis=0) @ governor.costs)
    y = run_law(controller, rigs, first, references, samples).readings
    wanted = y[-1].copy() if tracked else np.tile(setpoints(controller.states), (len(first), 1))
    wanted[:, tracked] = references
    inside = ((lows(controller.states) <= y) & (y <= highs(controller.states))).all(axis=(0, 2))
    settled = (np.abs(y[-len(y) // 10 :] - wanted) <= certificate.band * model.units[: model.p]).all(axis=(0, 2))
    places = [", ".join(f"{name} = {value:.3g}" for name, value in zip(outputs, row, strict=True)) for row in first]
    doubts = tuple(
        f"On the equations, the run from {places[np.argmin(held)]} {failure}; narrow the ranges, or add observables."
        for held, failure in ((inside, "leaves the ranges"), (settled, "does not end in the settling band"))
        if not held.all()
    )
    return f"On the equations: {len(first)} runs from the corners of the starts, with clipping.", doubts
