"""A plant that is a MuJoCo model. Its states are qpos, then qvel, then any actuators' activations."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError
from safedmd.protocol.extras import import_extra
from safedmd.sim.own.base import OwnPlant, Sizes

_START = 1.0  # MuJoCo resets a simulation that diverges, which shows only as a time before this one


class MujocoPlant(OwnPlant):
    discrete = True

    def __init__(self, sizes: Sizes, model: Any) -> None:
        """`model` is an MjModel, or the path of its XML file."""
        super().__init__(sizes)
        self.mujoco, self.rollout = (
            import_extra(module, "mujoco", f"{sizes.where}: a MuJoCo model") for module in ("mujoco", "mujoco.rollout")
        )
        self.model = model = self._load(model) if isinstance(model, Path) else copy.copy(model)
        joints = [model.joint(index).name or f"joint {index}" for index in range(model.njnt)]
        if model.nq != model.nv:
            turning = (self.mujoco.mjtJoint.mjJNT_FREE, self.mujoco.mjtJoint.mjJNT_BALL)
            name = next(name for name, kind in zip(joints, model.jnt_type, strict=True) if kind in map(int, turning))
            raise InputError(
                f"{sizes.where}: {name!r} is a free or ball joint, whose quaternion has four numbers for three "
                "freedoms, so no box of ranges holds it; use slide and hinge joints in its place"
            )
        n = model.nq + model.nv + model.na
        if self.mujoco.mj_stateSize(model, self.mujoco.mjtState.mjSTATE_FULLPHYSICS) != 1 + n:
            raise InputError(f"{sizes.where}: its delays or plugins remember more than its states; remove them")
        order = f"qpos and then qvel of {', '.join(joints)}" + ", then act" * bool(model.na)
        sizes.require(n, model.nu, f"{order}; the inputs are ctrl")
        self.steps = sizes.steps_of(model.opt.timestep)
        self.data = self.mujoco.MjData(model)

    def answers(self, states: Array, inputs: Array) -> Array:
        starts = np.column_stack([np.full(len(states), _START), states])
        controls = np.repeat(inputs[:, None], self.steps, axis=1)
        with self._quiet():
            ends = self.rollout.rollout(self.model, self.data, starts, controls)[0][:, -1]
        is_whole = ends[:, :1] > _START + (self.steps - 0.5) * self.model.opt.timestep
        return np.where(is_whole, ends[:, 1:], np.nan)

    def _load(self, path: Path) -> Any:
        if not path.is_file():
            raise InputError(f"{self.sizes.where}: there is no file {path}; give its path from the problem file")
        try:
            with self._quiet():
                return self.mujoco.MjModel.from_xml_path(str(path))
        except ValueError as error:
            raise InputError(f"{path}: MuJoCo cannot load it: {' '.join(str(error).split())[:300]}") from None

    @contextmanager
    def _quiet(self) -> Iterator[None]:
        """Each warning would be printed, and added to a file in the current folder."""
        before = self.mujoco.get_mju_user_warning()
        self.mujoco.set_mju_user_warning(lambda _: None)
        try:
            yield
        finally:
            self.mujoco.set_mju_user_warning(before)
