"""The plant as the certificate of an observer knows it: a short predictor, and a long correction to it.

Units are half ranges from the setpoint. The correction is a regression of the short predictor's innovations on
a bank of filters of y and u, and takes up the dynamics that the short one misses.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from safedmd.designer.data.series import CHECK, Series
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.identification import MOST_ORDER, Identified, half_ranges, scale
from safedmd.designer.model.predictor import Predictor, Signals, whitener
from safedmd.designer.model.recursion import recur_from_rest, spectral_radius
from safedmd.designer.model.subspace import MOST_DELAY, affordable_lags
from safedmd.designer.model.systems import System
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import Signal, setpoints

_LAGS = 8
_ROWS_PER_MEMORY = 200  # a slow filter needs logs so many times as long as it remembers


@dataclass(frozen=True, eq=False)
class OutputModel:
    """y = short's prediction + correction·bank + bias + noise·w, where the innovations w have unit covariance."""

    dictionary: Dictionary
    inputs: tuple[Signal, ...]
    short: Predictor
    delays: tuple[int, ...]
    poles: Array
    correction: Array
    bias: Array
    noise: Array

    @classmethod
    def fit(cls, found: Identified, inputs: tuple[Signal, ...], series: Series) -> "OutputModel":
        signals = scale(series, found.dictionary, inputs)
        lags = affordable_lags(signals, _LAGS + max(found.delays), 2)
        memories = lags / 2 * 3.0 ** np.arange(5)
        memories = memories[memories <= min(len(series) / _ROWS_PER_MEMORY, series.typical_length / 6)]
        poles = np.append(np.zeros(lags), np.exp(-1 / memories))
        p, nothing = signals.p, np.zeros((signals.p, len(poles) * (signals.p + signals.m)))
        model = cls(found.dictionary, inputs, found.predictor, found.delays, poles, nothing, np.zeros(p), np.eye(p))
        residuals = model.residuals(series)
        rows = residuals.usable & (series.roles != CHECK)
        errors, bank = residuals.short[rows], residuals.bank[rows]
        correction = scaled_least_squares(bank - bank.mean(axis=0), errors).T
        errors = errors - bank @ correction.T
        noise = np.linalg.inv(whitener(errors - errors.mean(axis=0))).astype(float)
        return replace(model, correction=correction, bias=errors.mean(axis=0), noise=noise)

    @property
    def outputs(self) -> tuple[Signal, ...]:
        return self.dictionary.states

    @property
    def p(self) -> int:
        return len(self.outputs)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @cached_property
    def units(self) -> Array:
        """Of each entry of z = (y, φ)."""
        return np.append(half_ranges(self.outputs), np.ones(self.dictionary.size - self.p))

    @cached_property
    def plain(self) -> Predictor:
        """The short predictor with its delays, which is what a controller is designed for."""
        return self.short.with_delays(self.delays)

    @cached_property
    def whole(self) -> Predictor:
        """`plain` and the correction as one, with the bank's states last."""
        plain, (F, G) = self.plain, _bank(self.poles, self.p + self.m)
        G = np.pad(G, ((0, 0), (0, plain.G.shape[1] - G.shape[1])))
        C = np.hstack([plain.C, self.correction])
        return Predictor(block_diag(plain.F, F), np.vstack([plain.G, G]), C, plain.c + self.bias)

    @property
    def acting(self) -> Array:
        """How a push on each input, past its delay, enters the states of `whole`."""
        return np.pad(self.short.G[:, self.p : self.p + self.m], ((0, self.whole.order - self.short.order), (0, 0)))

    def lifted(self, y: Array) -> Array:
        """z = (y, φ(y))."""
        return np.asarray(self.dictionary.lift(setpoints(self.outputs) + y * self.units[: self.p]) / self.units)

    def slopes(self, y: Array) -> Array:
        """∂φ/∂y at one point."""
        nudges = 1e-5 * np.eye(self.p)
        return np.asarray((self.lifted(y + nudges) - self.lifted(y - nudges)).T[self.p :] / 2e-5)

    def dynamics(self, predictor: Predictor, y: Array) -> tuple[Array, Array, Array]:
        """(A, B, L) of `plain` or `whole` near the outputs y."""
        L, B, E = np.split(predictor.G, [self.p, self.p + self.m], axis=1)
        L = L + E @ self.slopes(y)
        return predictor.F + L @ predictor.C, B, L

    def rest(
        self, predictor: Predictor, tracked: tuple[int, ...], references: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The equilibrium (y, u) with the tracked outputs at these references, and the rest nearest to the setpoint."""
        on_y, on_u, on_terms = np.split(_steady_gains(predictor), [self.p, self.p + self.m], axis=1)
        wanted, weights = np.zeros(self.p + self.m), np.append(np.ones(self.p), np.full(self.m, 0.02))
        wanted[list(tracked)], weights[list(tracked)] = references, 1e4
        point = wanted
        for _ in range(12 if on_terms.size else 1):
            y, u = np.split(point, [self.p])
            miss = on_y @ y + on_u @ u + on_terms @ self.lifted(y)[self.p :] + predictor.c - y
            rows = np.hstack([on_y + on_terms @ self.slopes(y) - np.eye(self.p), on_u])
            if not (np.isfinite(rows).all() and np.isfinite(miss).all()):
                break
            point = wanted - np.linalg.lstsq(rows / weights, miss + rows @ (wanted - point), rcond=1e-13)[0] / weights
        return point[: self.p], point[self.p :]

    def closed_rest(self, law: System) -> Array:
        """Where the outputs rest under this law from z to u, if their constants leave them near the setpoint."""
        whole, (A, B, L) = self.whole, self.dynamics(self.whole, np.zeros(self.p))
        z = np.vstack([np.eye(self.p), self.slopes(np.zeros(self.p))])
        through = np.pad(z @ whole.c[:, None], ((0, 0), (0, self.m)))
        loop = System(A, np.column_stack([L @ whole.c, B]), z @ whole.C, through).closed_by(law)
        return np.asarray(loop.C @ np.linalg.solve(np.eye(len(loop.A)) - loop.A, loop.B) + loop.D)[: self.p, 0]

    def residuals(self, series: Series) -> "Residuals":
        signals = scale(series, self.dictionary, self.inputs)
        both = np.hstack([self.short.innovations(signals.delayed(self.delays)), _filtered(self.poles, signals)])
        # Nobody knows what came before an episode. Left in, the filters' start would pass for excitation.
        known, F = max((self.poles == 0).sum(), *self.delays), block_diag(self.short.F, *self.poles[self.poles > 0])
        fading, rows = Predictor(F, np.zeros((len(F), 0)), np.ones((1, len(F))), np.zeros(1)), series.ages >= known
        if rows.any():
            mean = both[rows].mean(axis=0)
            both[rows] = mean + fading.without_starts((both[rows] - mean)[:, None], series.only(rows))[:, 0]
        short, bank = np.split(both, [self.p], axis=1)
        usable = series.ages >= known + min(len(F), series.typical_length // 6)  # that fit absorbs about so many rows
        w = np.linalg.solve(self.noise, (short - bank @ self.correction.T - self.bias).T).T
        return Residuals(signals, bank, short, w * usable[:, None], usable)

    def about(self, steady: Array) -> "OutputModel":
        """The same model with these steady inputs, in physical units, as their setpoint."""
        p, shift = self.p, (steady - setpoints(self.inputs)) / half_ranges(self.inputs)
        short, whole = (_steady_gains(each)[:, p : p + self.m] @ shift for each in (self.short, self.whole))
        inputs = tuple(
            replace(signal, setpoint=value) for signal, value in zip(self.inputs, steady.tolist(), strict=True)
        )
        return replace(
            self, inputs=inputs, short=replace(self.short, c=self.short.c + short), bias=self.bias + whole - short
        )

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self.short, name) for name in ("F", "G", "C", "c")}
        arrays |= {name: getattr(self, name) for name in ("delays", "poles", "correction", "bias", "noise")}
        return {name: np.asarray(values).tolist() for name, values in arrays.items()}

    @classmethod
    def read(cls, table: Table, dictionary: Dictionary, inputs: tuple[Signal, ...]) -> "OutputModel":
        p, m, C = len(dictionary.states), len(inputs), table.array("C", (len(dictionary.states), None))
        n, delays, poles = C.shape[1], table.array("delays", (m,)), table.array("poles", (None,))
        short = Predictor(
            table.array("F", (n, n)), table.array("G", (n, dictionary.size + m)), C, table.array("c", (p,))
        )
        noise = table.array("noise", (p, p))
        sound = np.isin(delays, np.arange(MOST_DELAY + 1)).all() and 0 < n <= MOST_ORDER and 0 < len(poles) <= 100
        if not (sound and spectral_radius(short.F) < 1 and (np.abs(poles) < 1).all() and np.linalg.cond(noise) < 1e14):
            raise table.error("", "no design gives such a model; run `safedmd design` again")
        correction, whole = table.array("correction", (p, len(poles) * (p + m))), tuple(map(int, delays))
        return cls(dictionary, inputs, short, whole, poles, correction, table.array("bias", (p,)), noise)


@dataclass(frozen=True, eq=False)
class Residuals:
    """A model run over logs. Rows are not `usable` while the model knows too little of an episode's past."""

    signals: Signals
    bank: Array
    short: Array
    w: Array
    usable: Mask

    @property
    def series(self) -> Series:
        return self.signals.series


def _steady_gains(predictor: Predictor) -> Array:
    return np.asarray(predictor.C @ np.linalg.solve(np.eye(predictor.order) - predictor.F, predictor.G))


def _bank(poles: Array, width: int) -> tuple[Array, Array]:
    """(F, G) of a chain of all-pass filters for each signal. Its states are orthonormal, and a pole at 0 is a lag."""
    size = len(poles)
    rows, through = np.zeros((size, size + 1)), np.eye(size + 1)[size]
    for index, pole in enumerate(poles):
        own, share = np.eye(size + 1)[index], np.sqrt(1 - pole**2)
        rows[index], through = pole * own + share * through, share * own - pole * through
    F, G = np.split(np.kron(rows, np.eye(width)).astype(float), [size * width], axis=1)
    return F, G


def _filtered(poles: Array, signals: Signals) -> Array:
    width = signals.p + signals.m
    return recur_from_rest(*_bank(poles, width), signals.values[:, :width], signals.series.edges)
