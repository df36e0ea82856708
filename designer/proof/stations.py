"""The certificate of a linear law that follows references far from the setpoint, and its check.

The claim is that of `TrackingCertificate`, with one ellipsoid for all references. But the plant is known only in a box
that moves with the equilibrium, so what it does elsewhere costs nothing. No input is clipped in that ellipsoid.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from safedmd.designer.bounds.curve import Curve
from safedmd.designer.bounds.equilibria import IntegralLaw
from safedmd.designer.bounds.error import StationBounds
from safedmd.designer.linear_algebra import balanced_inverse, extents
from safedmd.designer.model.stations import Stations
from safedmd.designer.proof.inequalities import require
from safedmd.designer.proof.tracking import TrackingCertificate, tracked_indices
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import highs, lows

_ROUNDING = 1e-9  # of the box


@dataclass(frozen=True, eq=False)
class StationsCertificate(TrackingCertificate):
    """`base` has the box's size and the multipliers. Its error bound is the largest of the stations' `bounds`."""

    stations: Stations
    bounds: StationBounds
    tracked: list[int]

    def step(self, states: Array, inputs: Array) -> Array:
        box = self.base.model.box
        w = np.concatenate([states, inputs], axis=-1) - box.centre
        return np.asarray(box.centre[: box.n] + self.stations.step(w, w[..., self.tracked]))

    def errors(self, states: Array, inputs: Array, successors: Array) -> tuple[Array, Array]:
        """By the station whose box holds each point best."""
        box, points = self.base.model.box, self.stations.points
        units = box.half_widths - np.pad(self.loads, (box.n, 0))
        w = np.concatenate([states, inputs], axis=-1) - box.centre
        nearest = np.asarray(KDTree(points / units).query(np.nan_to_num(w / units, posinf=0, neginf=0), p=np.inf)[1])
        moved = successors - box.centre[: box.n] - points[nearest, : box.n]
        sizes, allowed = self._changes(nearest, w - points[nearest], moved)
        return sizes, allowed + self.offsets

    def error_changes(self, v: Array, states: Array, inputs: Array, successors: Array) -> tuple[Array, Array]:
        changes = np.concatenate([states[1] - states[0], inputs[1] - inputs[0]], axis=-1)
        return self._changes(self.stations.grid.nearest(v), changes, successors[1] - successors[0])

    def _changes(self, own: Indices, changes: Array, moved: Array) -> tuple[Array, Array]:
        """(size of the residual, its bound) where `changes` of w have `moved` x⁺, by a station for each row."""
        box = self.base.model.box
        allowed = np.linalg.norm(self.bounds.gains[own] * (changes / box.half_widths)[..., None, :], axis=-1)
        return np.abs(moved - self.stations.predict(own, changes)) / box.states, allowed

    def close_to_rest(self, v: Array, controller: ControllerFile) -> Array:
        stations, (units, v_units) = self.stations, self.units(controller)
        nearest = stations.grid.nearest(v)
        centres = np.hstack([stations.points[:, : len(controller.states)], stations.integrators])[nearest] / units
        return np.asarray(centres + (v - stations.grid.references[nearest]) / v_units @ self.follows.T)

    def _prove(self, controller: ControllerFile, law: IntegralLaw) -> tuple[Curve, float]:
        base, governor, lyapunov = self.base, controller.governor, controller.lyapunov
        assert governor is not None
        assert lyapunov is not None
        box, stations = base.model.box, self.stations
        linear = not len(base.slopes) and base.backup is None and np.abs(law.slopes - law.K).max() <= _ROUNDING
        require(linear and controller.saturates, "it is for a linear law")
        signals, points = base.model.dictionary.states + controller.inputs, box.centre + stations.points
        inside = (lows(signals) <= points - box.half_widths) & (points + box.half_widths <= highs(signals))
        require((box.half_widths > 0).all() and inside.all(), "a station's box leaves the ranges")
        covered = box.input_reach is not None and (box.inputs - self.loads <= box.input_reach * (1 + 1e-12)).all()
        require(covered, "the error is not bounded for every input that can act")
        grid, v_units, ends = stations.grid, box.states[law.tracked], np.array(governor.span)
        require((np.abs(ends) <= (np.abs(grid.ends) + 0.5) * grid.pitch).all(), "the range is wider than certified")

        curve = Curve.find(base.model, stations, self.bounds, law, ends / v_units, self.load)
        require(curve is not None, "not every reference is proved to have an equilibrium")
        assert curve is not None
        v = grid.references / v_units
        given = np.hstack([curve.centres[:, law.tracked], stations.points[:, box.n :] / box.inputs])
        implied = np.hstack([v, curve.centres @ law.K.T + v @ law.K_v.T])
        require((np.abs(given - implied) <= _ROUNDING).all(), "the law does not rest at its stations")
        rows, room = curve.confinement()
        confined = extents(rows, balanced_inverse(self.P_inverse)) < room
        require(confined.all(), "a state or an input may leave the box in which the error is bounded")
        return curve, min(
            replace(base, multipliers=own).margin(channels, law.K, self.P_inverse, lyapunov.decay)
            for channels, own in zip(curve.channels, curve.multipliers(base.multipliers), strict=True)
        )

    def to_json(self) -> dict[str, Any]:
        own = {"error_gains": self.bounds.gains.tolist(), "core_gains": self.bounds.core_gains.tolist()}
        return super().to_json() | {"stations": self.stations.to_json() | own | {"core": self.bounds.core}}

    @classmethod
    def around(
        cls, plain: TrackingCertificate, stations: Stations, bounds: StationBounds, tracked: list[int]
    ) -> "StationsCertificate":
        return cls(**vars(plain), stations=stations, bounds=bounds, tracked=tracked)

    @classmethod
    def read(cls, table: Table, controller: ControllerFile) -> "StationsCertificate":
        plain, tracked = TrackingCertificate.read(table, controller), tracked_indices(controller)
        own = table.table("stations")
        stations = Stations.read(own, plain.base.model.box.n, len(controller.inputs), len(tracked))
        gains, core_gains = (own.array(key, stations.slopes.shape) for key in ("error_gains", "core_gains"))
        bounds = StationBounds(gains, core_gains, own.number("core", above=0, at_most=1), plain.offsets)
        return cls.around(plain, stations, bounds, tracked)
