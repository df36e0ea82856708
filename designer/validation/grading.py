"""Check, then grade: a refuted region shrinks until it passes a fresh check, or the design is refused."""

from collections.abc import Callable

from safedmd.designer.proof.certified import Certified
from safedmd.designer.validation.verdict import Confidence, Verdict

_ATTEMPTS = 6
_SMALLEST_LEVEL = 1e-4
_LEVELS_FOR_GAPS = (0.7, 0.5, 0.35, 0.25, 0.12, 0.06)
_NO_SMALLER_REGION = (
    "No smaller region passes a check, so no controller is written. Leave out any error_bound to have it "
    'measured, use method = "state", or add what the model lacks to the dictionary.'
)


# (controller, confidence, seed, whether its region was shrunk)
Refute = Callable[[Certified, Confidence, int, bool], Verdict]


def grade(
    certified: Certified, refute: Refute, delta: float, doubts: tuple[str, ...]
) -> tuple[Certified, Verdict, float]:
    """The controller as it may be exported, its verdict, and the level of V to which it was shrunk."""
    confidence = Confidence(delta, looks=_ATTEMPTS + len(_LEVELS_FOR_GAPS))

    def attempt(level: float, seed: int) -> Verdict:
        return refute(certified.shrunk(level), confidence, seed, level < 1).doubting(*doubts)

    level, verdict = 1.0, attempt(1.0, 0)
    for seed in range(1, _ATTEMPTS + 1):
        example = verdict.counter_example
        if example is None:
            break
        refusal = example.as_error(certified.shrunk(level).controller, _NO_SMALLER_REGION)
        level *= 0.8 * example.level
        if level < _SMALLEST_LEVEL or seed == _ATTEMPTS:
            raise refusal
        verdict = attempt(level, seed)
        if verdict.too_few_logged and verdict.counter_example is None:
            raise refusal  # a region too small to hold any data has not passed a check
    if verdict.gaps and not verdict.doubts:
        for smaller in _LEVELS_FOR_GAPS:
            covered = attempt(level * smaller, _ATTEMPTS)
            if covered.counter_example is None and not covered.missing:
                return certified.shrunk(level * smaller), covered, level * smaller
    return certified.shrunk(level), verdict, level
