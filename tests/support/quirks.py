"""Rigs with a fault or a form that `RandomRig.draw` never gives, and that no model of the designer has a term for."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from support.rigs import RandomRig

_MOVING, _SLOW = ("mass", "arm", "balancing", "flexible"), ("thermal", "tanks")


def _actuator(shape):
    """`shape(size, u, before, x)` is what acts, given what did a sample before."""
    return lambda rig, size: replace(rig, actuator=lambda u, before, x: shape(size, u, before, x))


def _sensor(shape):
    """`shape(size, y, before, k)` is what is read at sample k."""
    return lambda rig, size: replace(rig, sensor=lambda y, before, k: shape(size, y, before, k))


def _drag(rig, size):
    """Brisk logs are well damped, and the rig at rest is not."""
    return replace(rig, actuator=lambda u, _, x: u - size * x[1] * abs(x[1]) / rig.pace**2)


def _stribeck(rig, size):
    """Friction that falls as the speed rises."""
    return replace(rig, actuator=lambda u, _, x: u - size * np.sign(x[1]) * np.exp(-((10 * x[1] / rig.pace) ** 2)))


def _inverse_response(rig, size):
    A = rig.A.copy()
    A[0, 2] = size * rig.pace * A[1, 2] / A[1, 1]
    return replace(rig, A=A)


def _crossed_tanks(rig, share):
    A = rig.A.copy()
    A[:4, 4:] = 3 * rig.pace * np.array([[share / 2, 0], [0, 0.4 * share], [0, 1 - share], [1.3 * (1 - share), 0]])
    return replace(rig, A=A)


def _integrator(rig, _):
    A = rig.A.copy()
    A[1, 1] = 0
    return replace(rig, A=A, squares=0 * rig.squares, open_loop=False)


def _resonance(rig, frequency):
    """A light motor, with the sensor, on a stiff shaft to its load. The logs are smooth."""
    A, k = rig.A.copy(), frequency**2 / 5
    c = (0.04 * frequency + frequency**2 / 20) / 5  # 2% of critical, beyond what Euler's steps take away
    A[2:4] = [[-4 * k, 4 * k, -4 * c, 4 * c, 2.5 * A[3, 4]], [k, -k, c, -c - 0.1 * rig.pace, 0]]
    poles = np.poly(3 * [np.exp(-2 * rig.pace)])
    alone = {"p": 1, "units": rig.units[-2:], "centre": rig.centre[-2:]}
    return replace(rig, A=A, **alone, shaping=lambda levels: lfilter([poles.sum()], poles, levels, axis=0))


def _second_heater(rig, size):
    A, B = np.pad(rig.A, (0, 1)), np.pad(rig.B, (0, 1))
    A[0, 3], A[3, 3], B[3, 1] = size * rig.pace, A[2, 2], B[2, 0]
    wider = {name: np.pad(getattr(rig, name), (0, 1)) for name in ("sines", "squares", "friction", "bias", "centre")}
    return replace(rig, A=A, B=B, units=np.append(rig.units, 1), open_loop=True, **wider)


def _one_sided(rig, size):
    """The logs lie above the setpoint, and the gain is another below it."""
    return replace(
        rig, shaping=lambda levels: 0.6 * levels + 0.4, actuator=lambda u, _, x: u * np.exp(-size * x[0].clip(-1, 1))
    )


# For each: the kinds of rig that get it, the least and the most of its size, and how it is given.
QUIRKS = {
    "sticky valve": (_SLOW, 0.02, 0.12, _actuator(lambda size, u, before, _: before.clip(u - size, u + size))),
    "backlash": (_MOVING, 0.002, 0.02, _sensor(lambda size, y, before, _: before.clip(y - size, y + size))),
    "dead zone": (_MOVING + _SLOW, 0.03, 0.2, _actuator(lambda size, u, *_: u - u.clip(-size, size))),
    "saturation": (_MOVING + _SLOW, 0.5, 1, _actuator(lambda size, u, *_: size * np.tanh(u / size))),
    "rate limit": (_MOVING, 0.04, 0.3, _actuator(lambda size, u, before, _: u.clip(before - size, before + size))),
    "one-way gain": (_SLOW + _MOVING, 0.3, 0.7, _actuator(lambda size, u, *_: np.maximum(u, size * u))),
    "curved valve": (_SLOW, 1, 3, _actuator(lambda size, u, *_: np.expm1(size * u) / size)),
    "cogging": (("mass", "arm"), 0.02, 0.15, _actuator(lambda size, u, _, x: u + size * np.sin(15 * x[0]))),
    "stiffening": (("mass", "arm"), 0.2, 1.5, _actuator(lambda size, u, _, x: u - size * x[0] ** 3)),
    "drag": (("mass", "arm"), 0.5, 4, _drag),
    "stribeck": (("mass", "arm"), 0.02, 0.1, _stribeck),
    "curved sensor": (_SLOW + _MOVING, 0.3, 1.2, _sensor(lambda size, y, *_: np.expm1(size * y) / size)),
    "drifting sensor": (_SLOW + _MOVING, 0.02, 0.2, _sensor(lambda size, y, _, k: y + size * np.sin(k / 700))),
    "inverse response": (("thermal",), 0.1, 0.4, _inverse_response),
    "crossed tanks": (("tanks",), 0.25, 0.48, _crossed_tanks),
    "long delay": (("thermal",), 15, 60, lambda rig, size: replace(rig, delay=int(size))),
    "integrator": (("thermal",), 1, 1, _integrator),
    "resonance": (("flexible",), 0.5, 2, _resonance),
    "second heater": (("thermal",), 0.3, 1.5, _second_heater),
    "one-sided logs": (("thermal", "mass", "arm"), 0.3, 1.2, _one_sided),
}  # fmt: skip


def quirky(seed, quirk=None):
    rng = np.random.default_rng([seed, 2])
    quirk = quirk or list(QUIRKS)[seed % len(QUIRKS)]
    kinds, least, most, give = QUIRKS[quirk]
    rig = RandomRig.draw(seed, kinds[rng.integers(len(kinds))])
    return replace(give(rig, np.exp(rng.uniform(np.log(least), np.log(most)))), quirk=quirk)
