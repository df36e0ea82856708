"""The largest ellipsoid about all equilibria of a law with integrators, and the governor that keeps inside it."""

from dataclasses import dataclass, replace

import numpy as np

from safedmd.designer.bounds.equilibria import Equilibria, IntegralLaw
from safedmd.designer.bounds.error import SlopeBound
from safedmd.designer.linear_algebra import balanced_inverse, least_squares
from safedmd.designer.problem.box import reach_of
from safedmd.designer.problem.outline import Outline
from safedmd.designer.proof.certified import Certified
from safedmd.designer.proof.inequalities import require
from safedmd.designer.proof.tracking import Pace, TrackingCertificate
from safedmd.designer.synthesis.cancelling import Cancelling
from safedmd.designer.synthesis.formulation import Formulation, Proposal
from safedmd.designer.synthesis.lmi import Limits
from safedmd.designer.synthesis.state import PENDING_REACH, backup_limits
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.recursion import Governor
from safedmd.protocol.signals import Signal, names

_INTEGRATOR_REACH = 3.0  # it needs no limit, but the solver does
_STRICTLY = 1 + 1e-4  # the solver meets the limits only to its tolerance
_BUDGET, _LEAST_BUDGET = 0.9, 0.1  # less than the proof allows, so that a move leaves V clearly below 1
_START_SHARES, _START_DOUBT = (1.0, 0.5, 0.25, 0.1, 0.01), 0.15


@dataclass(frozen=True, eq=False)
class Following:
    """What is asked of a law on one box. `signals` have the reference ranges, and `load` is in the inputs' units.

    `slope` is the law's at the setpoint, integrators included, and `speeds` are theirs. At rest they are
    `head_start` times the states. All three are in box units.
    """

    signals: tuple[Signal, ...]
    load: Array
    slope: Array
    speeds: Array
    head_start: Array
    windup_rate: float


class TrackingFormulation(Formulation):
    """`cancelling` is scaled already, and has a `SlopeBound`."""

    def __init__(
        self, outline: Outline, cancelling: Cancelling, asked: Following, law: IntegralLaw, rest: Equilibria
    ) -> None:
        self._outline, self._cancelling, self._asked, self._law, self._rest = outline, cancelling, asked, law, rest
        self._size = law.K.shape[1] - len(law.tracked)
        self._windup = asked.windup_rate * np.linalg.pinv(law.K[:, self._size :])
        channels = rest.channels.saturating(law.K, law.K_p, np.pad(self._windup, ((self._size, 0), (0, 0))))
        super().__init__(cancelling.box, channels, (1.0,))

    @classmethod
    def of(cls, outline: Outline, cancelling: Cancelling, asked: Following) -> "TrackingFormulation | None":
        """None unless all equilibria lie well inside the box."""
        box, draft, count = cancelling.box, cancelling.draft, len(asked.signals)
        tracked = [names(outline.states).index(name) for name in names(asked.signals)]
        K, channels = cancelling.gain_with_slope(asked.slope), cancelling.channels
        states, inputs = steady_states(channels.A, channels.B, tracked)
        slopes = K + np.pad(cancelling.shift, ((0, 0), (0, count)))
        law = IntegralLaw(
            tracked,
            asked.speeds,
            K,
            inputs - K @ np.vstack([states, asked.head_start @ states]),
            cancelling.K_p,
            slopes,
            cancelling.cost,
        )
        span = reach_of(asked.signals).max(axis=0) / box.states[tracked] * (1 + 1e-9)
        assert isinstance(draft.bound, SlopeBound)
        rest = Equilibria.find(draft.model, draft.slopes, draft.bound, law, span, asked.load / box.inputs)
        return (
            None
            if rest is None or (rest.state_reach[: box.n] > 0.98).any()
            else cls(outline, cancelling, asked, law, rest)
        )

    def constraints(self, share: float) -> tuple[Limits, Array | None]:
        n, rest = self.box.n, self._rest
        reach = np.concatenate(
            [1 - rest.state_reach[:n], [PENDING_REACH] * (self._size - n), [_INTEGRATOR_REACH] * len(self._law.tracked)]
        )
        return backup_limits(self._cancelling, self._law.K, reach, 1 - self._law.remainder - rest.input_reach, None)

    def measure(self, P: Array) -> tuple[float, Array]:
        n = self.box.n
        return float(np.log(self.box.states).sum() + np.linalg.slogdet(P[:n, :n])[1] / 2), np.sqrt(np.diag(P)[:n])

    def export(self, proposal: Proposal) -> Certified:
        """Raises if the load and the doubt about the equilibria leave the references no room to move."""
        gains, law, rest, size = proposal.gains, self._law, self._rest, self._size
        P_inverse, follows = _STRICTLY * balanced_inverse(gains.P), rest.closest_line()
        span, load = rest.span, rest.load
        pace, shadow = Pace.of(rest, P_inverse, follows, load), _STRICTLY * balanced_inverse(gains.P[:size, :size])
        # Starts go only as far along the references as the equilibria are known well.
        doubts = {share: _STRICTLY * rest.offset(P_inverse, follows, share) for share in _START_SHARES}
        share = next(share for share, doubt in doubts.items() if doubt <= doubts[_START_SHARES[-1]] + _START_DOUBT)
        radius = 1 - doubts[share] - _STRICTLY * pace.load - 1e-6
        budget = _BUDGET * radius
        movable = budget > max(_LEAST_BUDGET, rest.offset(shadow, follows)) and np.isfinite(pace.costs).all()
        require(movable, "references cannot move")
        controller, base = self._cancelling.export(
            self._outline, law.K[:, :size], shadow / radius**2, proposal.rate, gains.multipliers / _STRICTLY
        )
        assert isinstance(base.bound, SlopeBound)
        certificate = TrackingCertificate(
            replace(base, backup=2 * (gains.K - law.K)),
            base.bound.offsets,
            law.speeds,
            law.K[:, size:],
            law.K_v,
            self._windup,
            span,
            load,
            follows,
            P_inverse,
        )
        units, v_units = self.box.half_widths[:size], self.box.states[law.tracked]
        weighted = follows[:size].T @ shadow
        nearest = v_units[:, None] * np.linalg.solve(weighted @ follows[:size], weighted) / units / share
        governor = Governor(
            self._asked.signals,
            np.pad(nearest, ((0, 0), (0, controller.dictionary.size - size))),
            _STRICTLY * pace.costs / v_units,
            budget,
            float(np.exp(-proposal.rate)),
            doubts[share],
            share,
            gauge_slack=_STRICTLY * pace.offset,
        )
        controller = replace(controller, saturates=True, governor=governor)
        controller = replace(controller, governor=replace(governor, gauge=certificate.gauge(controller)))
        # Beyond the certified loads too, an integrator may ask for the whole of an input.
        whole_input = np.abs(np.linalg.pinv(certificate.K_q)).sum(axis=1)
        limits = 4 * (rest.state_reach[size:] + np.sqrt(np.diag(gains.P)[size:]) + whole_input)
        return Certified(replace(controller, recursion=certificate.recursion(controller, limits)), certificate)


def steady_states(A: Array, B: Array, tracked: list[int]) -> tuple[Array, Array]:
    """The smallest (ξ, u) at rest for a unit reference of each tracked state, a column for each."""
    size, count = len(A), len(tracked)
    balance = np.hstack([A - np.eye(size), B])
    balance /= np.linalg.norm(balance, axis=1, keepdims=True) + 1e-300
    conditions = np.vstack([balance, np.eye(balance.shape[1])[tracked]])
    solution = least_squares(conditions, np.eye(size + count, count, -size))
    return solution[:size], solution[size:]
