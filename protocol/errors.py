"""The errors that users see. Each says what is wrong, where, and what to try."""

import difflib
from collections.abc import Iterable, Mapping


class SafedmdError(Exception):
    """An expected failure. `details` holds its facts as JSON values."""

    exit_status = 1

    def __init__(self, message: str, details: Mapping[str, object] | None = None) -> None:
        super().__init__(message)
        self.details = dict(details or {})


class InputError(SafedmdError, ValueError):
    """A file, an argument or an array is not what it should be."""

    exit_status = 2


class CertificationError(SafedmdError):
    """No controller can be certified, or a check refutes one. `details["cause"]` names the reason."""

    exit_status = 3


class LoopFault(SafedmdError):
    """The control loop ended on a fault."""

    exit_status = 4


def suggest(word: str, choices: Iterable[str]) -> str:
    """The mend for a word that is none of `choices`."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], by_folded, n=1)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    if not by_folded:
        return "remove it"
    return "use one of " + ", ".join(repr(choice) for choice in list(by_folded.values())[:30])


def plural(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def excerpt(value: object, limit: int = 60) -> str:
    """A value as it can be quoted in a message: escaped and short."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
