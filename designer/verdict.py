"""What an attempt to refute a controller comes to."""

from dataclasses import dataclass, field, replace
from typing import Any

from safedmd.protocol.arrays import Array
from safedmd.protocol.controller_file import ControllerFile
from safedmd.protocol.errors import CertificationError


@dataclass(frozen=True, eq=False)
class CounterExample:
    state: Array
    level: float
    failure: str

    def as_error(self, controller: ControllerFile, mend: str) -> CertificationError:
        place = ", ".join(f"{s.name} = {value:.6g}" for s, value in zip(controller.states, self.state, strict=True))
        facts = {"state": self.state.tolist(), "level": self.level, "failure": self.failure}
        return CertificationError(
            f"refuted by a counter-example: at {place} (V = {self.level:.3g}), {self.failure}. {mend}",
            {"cause": "refuted", "grade": "refuted", "counter_example": facts},
        )


@dataclass(frozen=True, eq=False)
class Verdict:
    """`tested` and `statement` say what was done and what follows; `missing` says what keeps it from `validated`.

    `gaps` says that only parts of the region lack evidence, so that a smaller one might be validated.
    """

    tested: tuple[str, ...]
    statement: str
    missing: tuple[str, ...] = ()
    counter_example: CounterExample | None = None
    gaps: bool = False
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def grade(self) -> str:
        return "assumed" if self.missing else "validated"

    def lacking(self, *reasons: str) -> "Verdict":
        return replace(self, missing=(*self.missing, *reasons))
