"""A design problem, from a file or built in code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safedmd.designer.data.logs import LOG_KEYS, Logs
from safedmd.designer.data.samples import Samples
from safedmd.designer.problem.observables import read_dictionary
from safedmd.designer.problem.settings import SAMPLING_KEYS, Settings
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError, excerpt
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table

Section = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Transitions:
    """Independent samples: `successors[j]` is one dt after `states[j]`, under `inputs[j]`."""

    states: ArrayLike
    inputs: ArrayLike
    successors: ArrayLike

    def _samples(self, n: int, m: int) -> Samples:
        parts = [
            _rows(name, getattr(self, name), width) for name, width in (("states", n), ("inputs", m), ("successors", n))
        ]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"Transitions: the arrays have {[len(part) for part in parts]} rows; give as many of each")
        return Samples.independent(*parts)


def _rows(name: str, values: ArrayLike, width: int) -> Array:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"Transitions: {name} must be an array of real numbers") from None
    array = array[:, None] if array.ndim == 1 and width == 1 else array
    if array.ndim != 2 or array.shape[1] != width or not len(array):
        mend = "transpose it" if array.shape[:1] == (width,) and array.ndim == 2 else "give one sample to a row"
        raise InputError(f"Transitions: {name} has shape {array.shape}, not (samples, {width}); {mend}")
    if not np.isfinite(array).all():
        raise InputError(f"Transitions: row {np.argwhere(~np.isfinite(array))[0, 0]} of {name} is not finite; drop it")
    return array


class Problem:
    """Each argument is the problem file's key or section of that name; `data` may also hold arrays."""

    def __init__(
        self,
        *,
        dt: float,
        states: Mapping[str, Sequence[float]],
        inputs: Mapping[str, Sequence[float]],
        name: str = "problem",
        setpoint: Mapping[str, float] | None = None,
        derivatives: Section | None = None,
        plant: Section | None = None,
        data: Section | Logs | Transitions | None = None,
        dictionary: Section | None = None,
        design: Section | None = None,
    ) -> None:
        arrays = data if isinstance(data, Logs | Transitions) else None
        if arrays is None and not isinstance(data, Mapping | None):
            raise InputError(
                f"Problem: data cannot be {excerpt(type(data).__name__)}; wrap trajectories and data frames in "
                "Logs(...), and independent samples in Transitions(...)"
            )
        values = {
            "name": name,
            "dt": dt,
            "states": states,
            "inputs": inputs,
            "setpoint": setpoint,
            "derivatives": derivatives,
            "plant": plant,
            "data": data if arrays is None else None,
            "dictionary": dictionary,
            "design": design,
        }
        self._read(ProblemFile.from_table(Table(values, "Problem"), Path()), arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Problem":
        problem = cls.__new__(cls)
        problem._read(ProblemFile.load(path), None)
        return problem

    def replace(self, **sections: Any) -> "Problem":
        """A copy with other values. Sections are merged key by key, and a key set to None is removed."""
        arrays = self._arrays
        if isinstance(sections.get("data"), Logs | Transitions):
            arrays, sections["data"] = sections["data"], None
        values = _merged(self._file.root.values, sections)
        problem = Problem.__new__(Problem)
        problem._read(ProblemFile.from_table(Table(values, self._file.root.source), self._file.folder), arrays)
        return problem

    def __repr__(self) -> str:
        file = self._file
        return f"<Problem {file.name!r}: {len(file.states)} state(s), {len(file.inputs)} input(s), dt = {file.dt:g}>"

    def _read(self, file: ProblemFile, arrays: Logs | Transitions | None) -> None:
        self._file, self._arrays = file, arrays
        data = file.root.table("data").allow(*SAMPLING_KEYS, *LOG_KEYS)
        logged = arrays is not None or "files" in data
        for key in SAMPLING_KEYS if logged else LOG_KEYS:
            if key in data:
                purpose = "samples drawn from [plant], not with logs" if logged else "logs, and no files are named"
                raise data.error(key, f"this goes with {purpose}; remove it")
        if not logged and "plant" not in file.root:
            raise data.error("", 'nothing to learn from; give files = ["logs/*.csv"] here, or equations in [plant]')
        self._dictionary = read_dictionary(file.root, file.states)
        self._settings = Settings.read(file, self._dictionary)


def _merged(values: Section, changes: Section) -> dict[str, Any]:
    merged = dict(values)
    for key, value in changes.items():
        before = merged.get(key)
        merged[key] = (
            _merged(before if isinstance(before, Mapping) else {}, value) if isinstance(value, Mapping) else value
        )
    return {key: value for key, value in merged.items() if value is not None}


def as_problem(problem: Problem | PathLike) -> Problem:
    return problem if isinstance(problem, Problem) else Problem.load(problem)
