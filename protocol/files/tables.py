"""Typed reading of a TOML or JSON table, with errors that name the file and the key."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError, excerpt, suggest


class Table:
    """A key without a default is required. Test an optional key with `in`."""

    def __init__(self, values: Mapping[str, Any], source: str, place: str = "") -> None:
        self.values = values
        self.source = source
        self.place = place

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def where(self, key: str = "") -> str:
        """The start of a message about `key`, such as `problem.toml: design.method`."""
        path = self._path(key)
        return f"{self.source}: {path}" if path else self.source

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.where(key)}: {message}")

    def allow(self, *keys: str) -> "Table":
        """Refuse any other key, so that a typo is never ignored."""
        for key in self.values:
            if key not in keys:
                raise self.error(str(key), f"unknown key; {suggest(str(key), keys)}")
        return self

    def require_version(self, newest: int, default: int | None = None) -> None:
        """Refuse a stored format that a later release wrote."""
        if self.integer("version", default, at_least=1) > newest:
            raise self.error("version", f"this release reads up to version {newest}; upgrade safedmd")

    def table(self, key: str) -> "Table":
        """A sub-table, empty if it is left out."""
        value = self._get(key, {})
        if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
            raise self._mistyped(key, "a table of keys and values")
        return Table(value, self.source, self._path(key))

    def tables(self, key: str) -> list["Table"]:
        """A list of sub-tables, empty if it is left out."""
        value = self._get(key, [])
        if not isinstance(value, list | tuple) or not all(isinstance(item, Mapping) for item in value):
            raise self._mistyped(key, "a list of tables")
        return [Table(item, self.source, f"{self._path(key)}[{i}]") for i, item in enumerate(value)]

    def number(
        self,
        key: str,
        default: float | None = None,
        *,
        above: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> float:
        value = self._get(key, default)
        if not _is_finite_number(value):
            raise self._mistyped(key, "a finite number")
        if above is not None and value <= above:
            raise self._mistyped(key, f"a number above {above:g}")
        if at_least is not None and value < at_least:
            raise self._mistyped(key, f"a number of at least {at_least:g}")
        if at_most is not None and value > at_most:
            raise self._mistyped(key, f"a number of at most {at_most:g}")
        return float(value)

    def integer(self, key: str, default: int | None = None, *, at_least: int = 0, at_most: int = 2**63 - 1) -> int:
        value = self._get(key, default)
        if not _is_finite_number(value) or value != int(value) or not at_least <= value <= at_most:
            upper = f"to {at_most}" if at_most < 2**63 - 1 else "up"
            raise self._mistyped(key, f"a whole number from {at_least} {upper}")
        return int(value)

    def flag(self, key: str, default: bool | None = None) -> bool:
        value = self._get(key, default)
        if not isinstance(value, bool | np.bool_):
            raise self._mistyped(key, "true or false")
        return bool(value)

    def text(self, key: str, default: str | None = None, *, choices: Sequence[str] = ()) -> str:
        value = self._get(key, default)
        if not isinstance(value, str):
            raise self._mistyped(key, "text in quotes")
        if choices and value not in choices:
            raise self.error(key, f"{excerpt(value)} is not a choice here; {suggest(value, choices)}")
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of texts, empty if it is left out. One text counts as a list of one."""
        value = self._get(key, [])
        items = [value] if isinstance(value, str) else value
        if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
            raise self._mistyped(key, 'a list of texts, such as ["a", "b"]')
        return tuple(items)

    def array(self, key: str, shape: tuple[int | None, ...]) -> Array:
        """Finite numbers of the given shape, in which `None` stands for any length."""
        value = self._get(key, None)
        sizes = " by ".join("any number" if size is None else str(size) for size in shape)
        mistyped = self._mistyped(key, f"{'a list' if len(shape) == 1 else 'rows'} of {sizes} finite numbers")
        try:
            items = np.array(value, dtype=object)
        except ValueError:
            raise mistyped from None
        if items.size == 0 and shape[0] == 0:
            return np.zeros([size or 0 for size in shape])
        if items.ndim != len(shape) or not all(_is_finite_number(item) for item in items.flat):
            raise mistyped
        if any(size not in (None, actual) for size, actual in zip(shape, items.shape, strict=True)):
            raise mistyped
        return items.astype(np.float64)

    def _path(self, key: str) -> str:
        shown = key if key.isprintable() and len(key) <= 80 else excerpt(key)
        return ".".join(part for part in (self.place, shown) if part)

    def _get(self, key: str, default: Any) -> Any:
        if key in self:
            return self.values[key]
        if default is None:
            raise self.error(key, "missing; add it")
        return default

    def _mistyped(self, key: str, expected: str) -> InputError:
        return self.error(key, f"expected {expected}, found {excerpt(self.values.get(key))}")


def _is_finite_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return abs(int(value)) < 10**300 if isinstance(value, Integral) else math.isfinite(value)
