"""Check, then grade: a refuted region shrinks until it passes a fresh check, or the design is refused."""

from safedmd.designer.certificate import Certified
from safedmd.designer.data_check import check_on_data
from safedmd.designer.plant_check import check_on_plant
from safedmd.designer.samples import Samples
from safedmd.designer.source import Source
from safedmd.designer.verdict import Verdict
from safedmd.protocol.signals import Derivative

ONLY_THE_FIT = (
    "No LMI is feasible for an error bound that allows for terms beyond the dictionary. The bound covers only the "
    "uncertainty of the fitted coefficients; more or cleaner data may close the gap."
)
_ATTEMPTS = 6
_SMALLEST_LEVEL = 1e-4
_LEVELS_FOR_GAPS = (0.7, 0.5, 0.35, 0.25)
_NO_SMALLER_REGION = (
    "No smaller region passes a check, so no controller is written. Leave out any error_bound to have it "
    'measured, use method = "state", or add what the model lacks to the dictionary.'
)


def refute(certified: Certified, source: Source, held_out: Samples | None, delta: float, seed: int) -> Verdict:
    """On the plant where there is one, and on logs too: either may refute, and the plant's verdict is kept."""
    on_data = None if held_out is None else check_on_data(certified, held_out, delta)
    if source.plant is not None:
        refuted = on_data is not None and on_data.counter_example is not None
        return on_data if on_data and refuted else check_on_plant(certified, source.plant, delta, seed)
    assert on_data is not None
    if any(isinstance(state.source, Derivative) for state in source.problem.states):
        return on_data.lacking(
            "Filtered derivatives stand in for states, so the plant remembers more than the model does; no "
            "log can show that this is harmless."
        )
    return on_data


def grade(
    certified: Certified, source: Source, delta: float, missing: tuple[str, ...]
) -> tuple[Certified, Verdict, float]:
    """The controller as it may be exported, its verdict, and the level of V to which it was shrunk."""
    can_hold_out = source.sampling is None and source.plant is None
    held_out = source.split.check if can_hold_out else None if source.sampling else source.samples

    def attempt(level: float, seed: int) -> Verdict:
        # δ is shared out over all the looks that may be taken, so that the statement holds for whichever passes.
        looks = _ATTEMPTS + len(_LEVELS_FOR_GAPS)
        return refute(certified.shrunk(level), source, held_out, delta / looks, seed).lacking(*missing)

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
        if not verdict.tested and verdict.counter_example is None:
            raise refusal  # a region too small to hold any data has not passed a check
    if verdict.gaps and len(verdict.missing) == 1:
        for smaller in _LEVELS_FOR_GAPS:
            covered = attempt(level * smaller, _ATTEMPTS)
            if covered.counter_example is None and not covered.missing:
                return certified.shrunk(level * smaller), covered, level * smaller
    return certified.shrunk(level), verdict, level
