"""When nothing is feasible: which cause binds, found by relaxing one at a time, and what to try."""

from dataclasses import replace

import numpy as np

from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.synthesis.search import Search
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError


def explain_refusal(modeller: Modeller, missing: tuple[str, ...]) -> CertificationError:
    """`missing` is what is already known to be wrong with the data."""
    cause, reason = _find_cause(modeller)
    return CertificationError(
        " ".join([f"no controller can be certified ({cause}): {reason}.", *missing]), {"cause": cause}
    )


def _find_cause(modeller: Modeller) -> tuple[str, str]:
    settings, source = modeller.settings, modeller.source
    if settings.rate is not None:
        slower = Search(replace(modeller, settings=replace(settings, rate=None))).run()
        if slower is not None:
            return "decay rate", (
                f"the time constant asked for is too short; {source.outline.dt / slower.rate:.3g} s can be "
                "certified. Ask for a longer one, or leave it out"
            )
    if settings.delay and _feasible(replace(modeller, settings=replace(settings, delay=0))):
        return "dt", "a whole sample of delay is too much at this dt; sample faster, or remove `delay`"

    (A, B), labels = modeller.linear_part(), modeller.regression.dictionary.labels
    stuck = _unstabilisable_mode(A, B, noisy=source.is_noisy)
    if stuck is not None:
        return "unstabilisable", (
            f"(A, B₀) is unstabilisable: a mode that lies mostly in {labels[stuck[1]]!r} does not decay (its "
            f"eigenvalue has size {stuck[0]:.6g}), and no input moves it. Add an input that acts on it, or "
            "remove what cannot be controlled from the states or the dictionary"
        )
    growth = float(np.abs(np.linalg.eigvals(A)).max())
    too_slow = "dt", f"the state grows {growth:.3g} times in one sample; sample several times faster"
    if growth > 3:
        return too_slow
    if (culprit := modeller.unbounded_observable()) is not None:
        return (
            "dictionary",
            f"{culprit!r} has no bounded slope at the setpoint; use a smooth observable in its place",
        )

    if not _feasible(replace(modeller, error_share=1e-6)):
        if settings.region is not None:
            return (
                "region size",
                "the LMIs are infeasible on this region even with no model error; lower its size",
            )
        return "input limit", (
            "even with no model error, the inputs can hold only a negligible part of the state ranges; widen "
            "the input ranges, or narrow the state ranges to what matters"
        )
    if settings.error_bound is not None:
        return "error bound", (
            "the LMIs are infeasible with this error bound; lower the region's size, or leave the bound out to "
            "have it measured"
        )
    if source.noise_binds(
        modeller.regression, settings.delta, lambda other: _feasible(replace(modeller, source=other))
    ):
        count = len(source.samples)
        if count < 100 * modeller.regression.width or _feasible(replace(modeller, error_share=0.3)):
            return "too little data", (
                f"{count} samples leave the model too uncertain for their noise; give about ten times as many, "
                "with the inputs moved over their whole ranges"
            )
        return "noise", (
            "the noise is too large next to how far the state moves in one sample; use better sensors, a longer "
            "dt, stronger excitation or far more data"
        )
    if growth > 1.6:
        return too_slow
    return "dictionary", modeller.poor_dictionary


def _feasible(modeller: Modeller) -> bool:
    return Search(modeller).first_feasible()


def _unstabilisable_mode(A: Array, B: Array, noisy: bool) -> tuple[float, int] | None:
    """The Hautus test: the size of an eigenvalue that fails it, and the row that its mode leans on."""
    motion, strengths = np.linalg.norm(A - np.eye(len(A)), 2), np.linalg.norm(B, axis=0)
    scale = max(motion, 1e-3 * strengths.max(), 1e-12)
    pushes = B / np.maximum(strengths, 1e-9 * scale)
    for eigenvalue in np.linalg.eigvals(A):
        modes, sizes, _ = np.linalg.svd(np.hstack([(A - eigenvalue * np.eye(len(A))) / scale, pushes]))
        if abs(eigenvalue) >= 1 - 1e-4 * scale and sizes[-1] < (1e-2 if noisy else 1e-5):
            return float(abs(eigenvalue)), int(np.abs(modes[:, -1]).argmax())
    return None
