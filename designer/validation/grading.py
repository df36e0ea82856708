"""Check, then grade: a refuted region shrinks until it passes a fresh check, or the design is refused."""

from dataclasses import replace

from safedmd.designer.data.samples import Samples
from safedmd.designer.proof.certified import Certified
from safedmd.designer.sources.base import Source
from safedmd.designer.validation.on_logs import check_on_data
from safedmd.designer.validation.on_plant import check_on_plant
from safedmd.designer.validation.verdict import Confidence, Verdict
from safedmd.protocol.signals import has_filters

ONLY_THE_FIT = (
    "No LMI is feasible for an error bound that allows for terms beyond the dictionary. The bound covers only the "
    "uncertainty of the fitted coefficients; more or cleaner data may close the gap."
)
_FILTERED = (
    "Filtered derivatives stand in for states, so the plant remembers more than the model does; no log can show "
    "that this is harmless."
)
_DISAGREEMENT = (
    "A larger region that the equations certify was refuted, so the equations and the logs may disagree; mend "
    "[plant], or leave it out."
)
_ATTEMPTS = 6
_SMALLEST_LEVEL = 1e-4
_LEVELS_FOR_GAPS = (0.7, 0.5, 0.35, 0.25)
_NO_SMALLER_REGION = (
    "No smaller region passes a check, so no controller is written. Leave out any error_bound to have it "
    'measured, use method = "state", or add what the model lacks to the dictionary.'
)


def refute(
    certified: Certified, source: Source, held_out: Samples | None, confidence: Confidence, seed: int
) -> Verdict:
    """On the plant and on logs, whichever there are. A plant fills the logs' gaps, but answers none of their doubts."""
    on_data = None if held_out is None else check_on_data(certified, held_out, confidence)
    if source.plant is None:
        assert on_data is not None
        return on_data.doubting(_FILTERED) if has_filters(source.problem.states) else on_data
    on_plant = check_on_plant(certified, source.plant, confidence, seed)
    if on_data is None:
        return on_plant
    return replace(
        on_plant.doubting(*on_data.doubts),
        tested=on_plant.tested + on_data.tested,
        counter_example=on_data.counter_example or on_plant.counter_example,
        too_few_logged=on_data.too_few_logged,
        facts=on_data.facts | on_plant.facts,
    )


def grade(
    certified: Certified, source: Source, delta: float, doubts: tuple[str, ...]
) -> tuple[Certified, Verdict, float]:
    """The controller as it may be exported, its verdict, and the level of V to which it was shrunk."""
    held_out = source.split.check if source.plant is None else None if source.sampling else source.samples
    confidence = Confidence(delta, looks=_ATTEMPTS + len(_LEVELS_FOR_GAPS))

    def attempt(level: float, seed: int) -> Verdict:
        verdict = refute(certified.shrunk(level), source, held_out, confidence, seed).doubting(*doubts)
        return verdict.doubting(_DISAGREEMENT) if level < 1 and source.plant and held_out else verdict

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
