"""Attempts to get a false observer's certificate past `check`."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from safedmd.designer import CertificationError, InputError, check
from safedmd.designer.methods.observer.method import read_certificate
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import gains
from safedmd.protocol.expressions.dictionary import Dictionary
from support.observers import ARM, frozen_observer


def verify(file):
    return read_certificate(file).verify(file)


def with_certificate(file, key, change):
    certificate = copy.deepcopy(dict(file.certificate))
    table = certificate["model"] if key in certificate["model"] else certificate
    table[key] = change(np.array(table[key])).tolist()
    return replace(file, certificate=certificate)


def with_recursion(file, **changes):
    return replace(file, recursion=replace(file.recursion, **changes))


def leaky(file):
    update = file.recursion.update.copy()
    update[-1, -2] -= 1e-5
    return with_recursion(file, update=update)


FORGERIES = {
    "stronger gains": lambda file: replace(with_recursion(file, gain=3 * file.recursion.gain), K=3 * file.K),
    "no feedback": lambda file: replace(with_recursion(file, gain=0 * file.recursion.gain), K=0 * file.K),
    "a leaking integrator": leaky,
    "a bilinear gain": lambda file: replace(file, K_w=file.K_w + 1e-3),
    "certified clipping": lambda file: replace(file, saturates=True),
    "faster decay": lambda file: replace(file, lyapunov=replace(file.lyapunov, decay=0.8)),
    "a box beyond the ranges": lambda file: replace(file, observer=replace(file.observer, box=2 * file.observer.box)),
    "references beyond the box": lambda file: replace(file, observer=replace(file.observer, box=file.observer.box / 2)),
    "a steeper observable": lambda file: replace(file, dictionary=Dictionary.parse(file.states, ["sin(30*y1)"], "")),
    "an unbounded slope": lambda file: replace(file, dictionary=Dictionary.parse(file.states, ["sign(y1)"], "")),
    "more doubt": lambda file: with_certificate(file, "doubt", lambda doubt: 20 * doubt),
    "more tolerance": lambda file: with_certificate(file, "gain", lambda gain: gain + 0.9),
    "a negative bound": lambda file: with_certificate(file, "stiffness", lambda bound: -1 - bound),
    "a longer delay": lambda file: with_certificate(file, "delays", lambda delays: delays + 5),
    "a channel left out": lambda file: with_certificate(
        file, "multipliers", lambda each: each * (np.arange(len(each)) > 0)
    ),
    "no V": lambda file: with_certificate(file, "factor", np.zeros_like),
    "a singular V": lambda file: with_certificate(file, "factor", lambda T: T * (np.arange(len(T)) > 0)),
    "a tiny V": lambda file: with_certificate(file, "factor", lambda T: 1e-9 * T),
    "another V": lambda file: with_certificate(file, "factor", lambda T: np.eye(len(T))),
    "no observer": lambda file: replace(file, observer=None),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_certificate_is_refused(forgery):
    assert verify(frozen_observer()) > 0
    with pytest.raises((CertificationError, InputError), match=r"certificate"):
        verify(FORGERIES[forgery](frozen_observer()))


def test_errors_at_the_edge_of_the_bound_leave_the_loop_stable():
    file, rng = frozen_observer(), np.random.default_rng(0)
    certificate = read_certificate(file)
    channels = certificate.channels
    loop = certificate.loop(file).part(channels.probes, channels.signals)
    assert gains(channels.scaled_loop(certificate.feedback(file), certificate.multipliers).response()).max() < 1

    def radius(size):
        error = rng.normal(size=loop.D.T.shape) * (channels.signal_owners[:, None] == channels.probe_owners)
        error *= size / np.linalg.norm(error, axis=1, keepdims=True)
        return spectral_radius(loop.A + loop.B @ np.linalg.solve(np.eye(len(error)) - error @ loop.D, error @ loop.C))

    assert max(radius(1) for _ in range(200)) < file.lyapunov.decay < 1 < max(radius(30) for _ in range(20))


def test_other_logs_confirm_it_only_if_they_are_of_the_same_rig():
    def grade(rig, **options):
        try:
            return check(frozen_observer(), rig.problem(rig.record(2, seed=9, **options))).grade
        except CertificationError as refusal:
            return refusal.details["cause"]

    assert grade(ARM) == "validated"
    assert grade(ARM.changed(gain=1.5)) == "assumed"
    assert grade(ARM.changed(gain=-1.0)) == "refuted"
    assert grade(ARM.changed(delay=12)) == "refuted"
    assert grade(ARM.changed(noise=0.02)) != "validated"
    assert grade(ARM, excitation=0) != "validated"
