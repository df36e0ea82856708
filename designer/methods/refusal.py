"""When nothing is feasible: which cause binds, found by relaxing one at a time, and what to try."""

from dataclasses import replace

import numpy as np

from safedmd.designer.bounds.channels import step_size
from safedmd.designer.bounds.sectors import enclose
from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.model.state_model import StateModel
from safedmd.designer.synthesis.search import Search
from safedmd.designer.validation.closed_loop import jacobians
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError


def explain_refusal(modeller: Modeller, missing: tuple[str, ...]) -> CertificationError:
    """`missing` is what is already known to be wrong with the data."""
    cause, reason = _find_cause(modeller)
    return CertificationError(
        " ".join([f"no controller can be certified ({cause}): {reason}.", *missing]), {"cause": cause}
    )


def _find_cause(modeller: Modeller) -> tuple[str, str]:
    settings, source, box = modeller.settings, modeller.source, modeller.largest
    if settings.rate is not None:
        slower = Search(replace(modeller, settings=replace(settings, rate=None))).run()
        if slower is not None:
            return "decay rate", (
                f"the time constant asked for is too short; {source.problem.dt / slower.rate:.3g} s can be "
                "certified. Ask for a longer one, or leave it out"
            )
    if settings.delay and _feasible(replace(modeller, settings=replace(settings, delay=0))):
        return "dt", "a whole sample of delay is too much at this dt; sample faster, or remove `delay`"

    A, B, labels = _linear_part(modeller)
    stuck = _unstabilisable_mode(A, B, noisy=source.sampling is None or source.sampling.noise > 0)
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
    dictionary = modeller.regression.dictionary
    tiny = enclose(dictionary, np.eye(dictionary.size), 1e-3 * box.states).reach()
    if settings.method == "state" and not np.isfinite(tiny).all():
        culprit = dictionary.labels[int(np.argmin(np.isfinite(tiny)))]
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
    if _noise_binds(modeller):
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
    if settings.method == "lifted":
        return "dictionary", (
            "the dictionary is not closed under the dynamics, and `lifted` needs every observable predicted "
            'well; use method = "state", which needs only the states predicted'
        )
    return "dictionary", (
        "the model's error is too large even close to the setpoint. Add the missing terms to the dictionary "
        "and any missing state; friction or backlash that does not fade at the setpoint cannot be certified"
    )


def _feasible(modeller: Modeller) -> bool:
    return Search(modeller).first_feasible()


def _noise_binds(modeller: Modeller) -> bool:
    source = modeller.source
    if source.plant is None:
        model = StateModel.of(modeller.regression.solve_pruned(), modeller.largest)
        bound, doubt = replace(modeller, thorough=True).data_bound(modeller.largest).on_rows(model)
        return doubt > 0.5 and bound.gains.max() > 0.02 * step_size(model.A, model.B)
    if source.sampling is None or not source.sampling.noise:
        return False
    return _feasible(replace(modeller, source=replace(source, sampling=replace(source.sampling, noise=0.0))))


def _linear_part(modeller: Modeller) -> tuple[Array, Array, tuple[str, ...]]:
    """(A, B) at the setpoint in box units, and the names of their rows."""
    surrogate, box = modeller.regression.solve(), modeller.largest
    if modeller.settings.method == "lifted":
        units = modeller.regression.scales[: len(surrogate.A)]
        return (
            surrogate.A * units / units[:, None],
            surrogate.B_0 * box.inputs / units[:, None],
            surrogate.dictionary.labels,
        )
    # The wider difference is not fooled by a jump, such as dry friction, into seeing a huge slope.
    options = [jacobians(modeller.source.plant or surrogate, box, nudge) for nudge in (1e-4, 1e-2)]
    A, B = options[int(np.linalg.norm(options[0][0]) > 2 * np.linalg.norm(options[1][0]))]
    return A, B, surrogate.dictionary.labels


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
