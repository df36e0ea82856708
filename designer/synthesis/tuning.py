"""The search for an observer's knobs, and for the multipliers and the V that prove its loop stable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_are, solve_discrete_lyapunov

from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import FREQUENCIES, Response, System, closed_response, gains
from safedmd.designer.synthesis.observer import Knobs, Servo, Servos
from safedmd.protocol.arrays import Array

_LEAST_EFFORT = np.log(0.25)  # at which an error of a quarter range is worth the whole input
_SAFE_GAIN, _HIGHEST_GAIN = 0.75, 0.92  # of the loop through the error's channels; the proof needs less than 1
_CALM_INPUT = 0.12  # the standard deviation of the commands at rest, in half ranges, that starts to cost
_MOST_EFFORT = 4.0  # half ranges of input for one of a swinging reference, so that modest moves do not saturate
_MOST_TRIALS = 60


@dataclass(frozen=True, eq=False)
class Trial:
    """`gain` is that of the loop through the error's channels, under `multipliers`."""

    knobs: Knobs
    cost: float
    servo: Servo | None = None
    gain: float = np.inf
    multipliers: Array | None = None


@dataclass(frozen=True, eq=False)
class Tuner:
    """`lag` is the wanted time constant in samples, if there is one."""

    servos: Servos
    channels: OutputChannels
    lag: float | None

    @property
    def tracked(self) -> tuple[int, ...]:
        return self.servos.tracked

    def best(self, start: Knobs | None = None) -> Trial:
        """A pattern search, so that the same logs always give the same controller."""
        starts = [start] if start else [Knobs(effort, rate, 0, -5) for effort in (-0.7, 1.5) for rate in (-3, -5, -7)]
        best, stride, tried = min(map(self.trial, starts), key=lambda trial: trial.cost), 1.2, set[Knobs]()
        while stride > 0.4 and len(tried) < _MOST_TRIALS:
            before = best
            for axis in (1, 0, 3, 2) if self.tracked else (0, 3, 2):
                for move in np.array([1, -1])[:, None] * stride * np.eye(4)[axis] * (1, 1, 1.5, 1.5):
                    start = best.knobs
                    while (knobs := self._allowed(np.add(best.knobs, move))) not in tried:
                        tried.add(knobs)
                        if (trial := self.trial(knobs)).cost < best.cost - 0.01:
                            best = trial
                    if best.knobs != start:
                        break
            stride /= 2 if best is before else 1
        return self.trial(best.knobs, rounds=20)

    def _allowed(self, knobs: Array) -> Knobs:
        least = _LEAST_EFFORT - 3 * (self.lag is not None)
        return Knobs(*np.clip(knobs, (least, -11, -1, -12), (7, 0, 7, 1)).round(6).tolist())

    @cached_property
    def _plant(self) -> Response:
        return self.channels.system.response()

    def trial(self, knobs: Knobs, rounds: int = 2) -> Trial:
        try:
            servo = self.servos.design(knobs)
        except (np.linalg.LinAlgError, ValueError):
            return Trial(knobs, np.inf)
        law, size = servo.unclipped(), self.servos.model.dictionary.size
        radius = spectral_radius(self.channels.system.closed_by(law.part(slice(None), slice(size))).A)
        if not radius < 1 - 1e-7:
            return Trial(knobs, 1e6 + 1e6 * min(radius - 1, 1e6))
        response = law.response()
        loop = closed_response(self._plant, response[:, :, :size])
        gain, multipliers = balance(self.channels, loop, rounds)
        if not np.isfinite(gain):  # an observable has no bounded slope on the box
            return Trial(knobs, np.inf)
        cost = self._cost(loop, response[:, :, size:])
        cost += 40 * (np.clip(gain, _SAFE_GAIN, _HIGHEST_GAIN) - _SAFE_GAIN) ** 2 + 40 * max(
            np.log(gain / _HIGHEST_GAIN), 0
        )
        return Trial(knobs, cost, servo, gain, multipliers)

    def _cost(self, loop: Response, from_reference: Response) -> float:
        """Slow answers to loads and references, against a high peak of the sensitivity, and against noise."""
        p, m, u, y = self.channels.p, self.channels.m, loop[:, self.channels.commands], loop[:, self.channels.readings]
        peak = max(gains(u[:, :, -m:]).max(), gains(u[:, :, -m:] - np.eye(m)).max(), 1.2)
        noise_u, noise_y = (
            np.sqrt(np.trapezoid((np.abs(part[:, :, :p]) ** 2).sum(axis=2), FREQUENCIES, axis=0) / np.pi).max()
            for part in (u, y[:, self.tracked or slice(None)])
        )
        load = y[:, :, -m:]
        cost = 2.5 * np.log(peak) + 0.5 * np.log(noise_y) + (noise_u / _CALM_INPUT) ** 2
        if not self.tracked:
            return float(cost + np.log(gains(load).max()))
        behind = load[:, self.tracked] @ from_reference - np.eye(len(self.tracked))
        lag, drift = ((gains(part) / FREQUENCIES).max() for part in (behind, load[:, self.tracked]))
        if self.lag is not None:
            return float(cost + 0.3 * np.log(gains(load).max()) + 10 * abs(np.log(lag / self.lag)))
        cost += 3 * max(np.log(gains(u[:, :, -m:] @ from_reference).max() / _MOST_EFFORT), 0)
        return float(cost + 0.2 * np.log(gains(load).max()) + 0.3 * np.log(drift) + 0.9 * np.log(lag))


def balance(channels: OutputChannels, loop: Response, rounds: int) -> tuple[float, Array]:
    """The least gain found for the loop through the channels, and the multipliers that give it."""
    response, owners = loop[:, channels.probes, channels.signals], channels.signal_owners
    members, probed = (each[:, None] == np.arange(owners[-1] + 1) for each in (owners, channels.probe_owners))
    # The Perron vectors of the peaks between channels give multipliers that are nearly the best.
    peaks = np.sqrt((probed.T @ (response.real**2 + response.imag**2) @ members).max(axis=0))
    peaks, (units, _) = matrix_balance(peaks, permute=False, separate=True)  # an observable may be of any size
    powered = np.linalg.matrix_power(
        peaks / peaks.max() + 0.25 * np.eye(len(peaks)) * np.diag(peaks).max() / peaks.max() + 1e-9, 16
    )
    left, right = (each / each.max() + 1e-9 for each in (powered.sum(axis=0), powered.sum(axis=1)))
    multipliers, best = np.sqrt(left / right) / units, (np.inf, np.ones(len(peaks)))
    for _ in range(rounds):
        scaled = multipliers[channels.probe_owners, None] * response / multipliers[owners]
        grams = scaled.conj().transpose(0, 2, 1) @ scaled
        # A few steps of the power method find the worst direction well enough to steer by.
        worst = np.sqrt(np.einsum("fii->fi", grams))[..., None]
        for _ in range(4):
            worst = grams @ worst
            worst /= np.linalg.norm(worst, axis=1, keepdims=True) + 1e-300
        given, taken = np.abs(scaled @ worst)[..., 0] ** 2 @ probed, np.abs(worst[..., 0]) ** 2 @ members
        squares = given.sum(axis=1) + 1e-300
        best = min(best, (float(np.sqrt(squares.max())), multipliers), key=lambda each: each[0])
        weights = (squares / squares.max()) ** 8
        multipliers = multipliers * ((weights @ taken + 1e-4) / ((weights / squares) @ given + 1e-4)) ** 0.15
    return best


def lyapunov_factor(loop: System, gain: float) -> tuple[Array, float] | None:
    """(T, ρ) for V = ‖T ξ‖², which solves the bounded-real LMI of a loop with this gain, by Riccati's equation."""
    radius, n = spectral_radius(loop.A), len(loop.A)
    for share in (0.5, 0.15, 0.03):
        decay = 1 - share * (1 - radius)
        inner, room = decay - 0.1 * (1 - decay), 1 - 0.1 * (1 - gain)  # what these keep back is the margin
        A, B, C = loop.A / inner, loop.B, loop.C / inner
        try:
            reach = solve_discrete_lyapunov(A, B @ B.T, method="bilinear")
            sizes, axes = np.linalg.eigh((reach + reach.T) / 2)
            basis = axes * np.sqrt(np.maximum(sizes, 0) + 1e-11 * sizes[-1])
            A, B, C = np.linalg.solve(basis, A @ basis), np.linalg.solve(basis, B), C @ basis
            padding, held = 0.02 * (1 - gain) * (1 - radius) / n, loop.D.T @ loop.D - room * np.eye(B.shape[1])
            P = solve_discrete_are(A, B, C.T @ C + padding * np.eye(n), held, s=C.T @ loop.D)
            if np.linalg.eigvalsh(held + B.T @ P @ B)[-1] < 0:
                return np.linalg.solve(basis.T, np.linalg.cholesky(P)).T, float(decay)
        except (np.linalg.LinAlgError, ValueError):
            continue
    return None
