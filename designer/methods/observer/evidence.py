"""What an observer's controller file says about itself."""

from typing import Any

import numpy as np

from safedmd.designer.methods.observer.reach import loads_of
from safedmd.designer.methods.observer.search import Proposal
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.problem.goals import Goals
from safedmd.designer.validation.margins import find_margins
from safedmd.protocol.signals import names, setpoints


def describe(proposal: Proposal, goals: Goals) -> dict[str, Any]:
    controller, model, error = proposal.controller, proposal.certificate.model, proposal.certificate.error
    assert controller.observer is not None
    p, dt, outputs, inputs = model.p, controller.dt, names(model.outputs), names(model.inputs)
    units, input_units = model.units[:p], half_ranges(model.inputs)
    A, B, _ = model.dynamics(model.whole, np.zeros(p))
    margins = find_margins(controller, A, B / input_units, units[:, None] * model.whole.C)
    short = model.dynamics(model.short, np.zeros(p))[0]
    poles = np.log(np.linalg.eigvals(short) + 1e-300 + 0j) / dt
    facts = {
        "order": model.short.order,
        "delays": dict(zip(inputs, model.delays, strict=True)),
        "steady_input": setpoints(model.inputs).tolist(),
        "fit": {"poles": sorted(([float(pole.real), float(pole.imag)] for pole in poles), reverse=True)},
        "innovations": (units * np.linalg.norm(model.noise, axis=1)).tolist(),
        "gain_tolerance": dict(zip(inputs, error.gain.tolist(), strict=True)),
        "friction": dict(zip(inputs, proposal.friction.sum(axis=1).tolist(), strict=True)),
        "settles_within": (units * proposal.certificate.band).tolist(),
        "time_constant": dt * proposal.lag,
        "box": dict(zip(outputs, controller.observer.box.T.tolist(), strict=True)),
        "starts": dict(zip(outputs, controller.observer.starts.T.tolist(), strict=True)),
        "volume": float(np.ptp(controller.observer.starts, axis=0).prod()),
        "margins": margins and margins.described(),
        "reference_range": {signal.name: [signal.low, signal.high] for signal in controller.tracked},
    }
    load = dict(zip(inputs, (loads_of(goals, model) * input_units).tolist(), strict=True))
    return facts | ({"load": load} if controller.tracked else {})


def notes(proposal: Proposal, goals: Goals, found: tuple[str, ...]) -> list[str]:
    """`found` are the inputs whose steady value came from the logs."""
    controller, model, series = proposal.controller, proposal.certificate.model, proposal.residuals.series
    tracked = tuple(names(model.outputs).index(signal.name) for signal in controller.tracked)
    steady = setpoints(model.inputs) + model.rest(model.plain, tracked)[1] * half_ranges(model.inputs)
    texts = [
        f"The logs put the steady {signal.name} near {value:.3g}, not at {signal.setpoint:g}; leave it out of "
        "[setpoint] to have it found."
        for signal, value in zip(model.inputs, steady, strict=True)
        if signal.name not in found and abs(value - signal.setpoint) > 0.03 * (signal.high - signal.low)
    ]
    texts += [
        f"The logs show backlash or sticking of roughly ±{width:.1g} in {signal.name}."
        for signal, width in zip(model.inputs, proposal.backlash * half_ranges(model.inputs), strict=True)
        if width
    ]
    for index, signal in zip(tracked, controller.tracked, strict=True):
        low, high = series.outputs[:, index].min(), series.outputs[:, index].max()
        if signal.low < low or signal.high > high:
            texts.append(
                f"The logs have {signal.name} from {low:.3g} to {high:.3g}. References beyond that rest on the trends "
                "that the logs show, and on your word that the range holds no stop."
            )
        asked = goals.reference_range.get(signal.name, (signal.low, signal.high))
        if not np.allclose(asked, (signal.low, signal.high), rtol=0, atol=1e-6 * (asked[1] - asked[0])):
            texts.append(f"The logs do not bear out all of the reference_range that was asked for {signal.name}.")
    return texts
