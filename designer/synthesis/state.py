"""The `state` method: V = xᵀP⁻¹x, so that only the surrogate's state rows have to be accurate."""

from dataclasses import replace

import numpy as np

from safedmd.designer.bounds.channels import state_channels
from safedmd.designer.bounds.error import RowBound
from safedmd.designer.bounds.sectors import Envelope, enclose
from safedmd.designer.linear_algebra import balanced_inverse
from safedmd.designer.model.state_model import UNDRIVEN, StateModel
from safedmd.designer.problem.outline import Outline
from safedmd.designer.problem.settings import Settings
from safedmd.designer.proof.certified import Certified
from safedmd.designer.proof.state import StateCertificate
from safedmd.designer.synthesis.formulation import Formulation, Proposal
from safedmd.designer.synthesis.lmi import Limits
from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import Lyapunov
from safedmd.protocol.signals import MAX_NAME_LENGTH, PreviousInput, Signal


class StateFormulation(Formulation):
    def __init__(
        self, outline: Outline, settings: Settings, model: StateModel, envelope: Envelope, bound: RowBound
    ) -> None:
        self._outline, self._delay = outline, settings.delay
        self._undriven = model.drivers == UNDRIVEN
        slopes = envelope.sector()[0] * self._undriven[:, None]
        channels = state_channels(model, envelope, slopes, bound, settings.delay)
        # A command that acts a sample late cannot cancel what it saw.
        known = np.flatnonzero((self._undriven | settings.bilinear_gain) & (not settings.delay))
        cancelling = channels.cancelling_gain(known)[:, : len(slopes)]
        self._draft = draft = StateCertificate(model, bound, slopes, cancelling, np.zeros(0), np.zeros(0))

        box, m = model.box, len(model.box.inputs)
        K, K_w = draft.term_gains()
        remainder = enclose(model.dictionary, K, box.states)
        closest = remainder.closest_slopes()
        recycled = enclose(model.dictionary, K_w.reshape(m * m, -1), box.states).reach().reshape(m, m) @ box.inputs
        self._input_shift = np.pad(closest - cancelling @ slopes, ((0, 0), (0, m * settings.delay)))
        self._input_cost = (remainder.reach(closest) + recycled) * (1 + 1e-6)
        worthwhile = np.isfinite(self._input_cost).all() and self._input_cost.max() > 1e-3
        super().__init__(box, channels, (1.0, 0.5, 0.0) if worthwhile else (0.0,))

    def constraints(self, share: float) -> tuple[Limits, Array | None]:
        room = 1 - share * self._input_cost if share else np.ones(len(self._input_cost))
        limits = Limits(np.eye(len(self.channels.A)), np.nan_to_num(share * self._input_shift), room)
        return limits, np.pad(share * self._draft.feedforward, ((0, 0), (0, self.box.n)))

    def measure(self, P: Array) -> tuple[float, Array]:
        n = self.box.n
        at_rest = balanced_inverse(P)[:n, :n]  # with a delay, the loop starts with the steady input pending
        return float(np.log(self.box.states).sum() - np.linalg.slogdet(at_rest)[1] / 2), np.sqrt(np.diag(P)[:n])

    def export(self, proposal: Proposal) -> Certified:
        gains, box, n, size = proposal.gains, self.box, self.box.n, len(self.channels.A)
        certificate = replace(
            self._draft,
            feedforward=proposal.share * self._draft.feedforward,
            input_slopes=gains.K + np.nan_to_num(proposal.share * self._input_shift),
            multipliers=gains.multipliers,
        )
        dictionary, widths = certificate.model.dictionary, box.half_widths[:size]
        K, K_w = certificate.term_gains()
        K[:, :n] -= certificate.feedforward @ certificate.slopes / box.states
        if self._delay:
            states = (*dictionary.states, *map(_pending, self._outline.inputs))
            dictionary = Dictionary.parse(states, dictionary.observables, "dictionary")
            K, K_w = np.zeros((len(K), dictionary.size)), np.zeros((len(K), len(K) * dictionary.size))
        K[:, :size] += gains.K / widths
        lyapunov = Lyapunov(balanced_inverse(gains.P) / np.outer(widths, widths), float(np.exp(-proposal.rate)))
        scale = box.inputs[:, None]
        controller = self._outline.controller("state", dictionary, K * scale, K_w * scale, lyapunov)
        return Certified(controller, certificate)


def _pending(signal: Signal) -> Signal:
    return replace(signal, name=f"{signal.name[: MAX_NAME_LENGTH - 10]} (pending)", source=PreviousInput(signal.name))
