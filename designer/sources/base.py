"""What is known of the plant: its samples, and its equations if there are any."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from safedmd.designer.data.features import polynomial_terms
from safedmd.designer.data.logs import Logs, read_logs
from safedmd.designer.data.noise import SmoothFit, sensor_variance
from safedmd.designer.data.samples import Box, Samples, Split
from safedmd.designer.data.sampling import sample_plant
from safedmd.designer.data.setpoint import settle_setpoint
from safedmd.designer.definition import Problem, Transitions
from safedmd.designer.problem.settings import Sampling
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.signals import highs, lows
from safedmd.sim.plant import Plant

FEWEST_LOGGED = 100
_NOISY_WINDOW = 2  # longer ones remove more bias, but add one of their own in logs of a closed loop

Progress = Callable[[str, float | None], None]


@dataclass(frozen=True, eq=False)
class Source:
    """`sampling` is set when the samples were drawn from `plant`, and None when they were logged."""

    problem: ProblemFile
    samples: Samples
    plant: Plant | None
    sampling: Sampling | None = None
    notes: tuple[str, ...] = ()
    counts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def open(cls, problem: Problem, progress: Progress = lambda *_: None, settle: bool = True) -> "Source":
        """With `settle`, a plant's setpoint must be an equilibrium, and is moved exactly onto it."""
        file, arrays = problem._file, problem._arrays
        plant, notes = None, tuple[str, ...]()
        if "plant" in file.root:
            plant = Plant.from_problem(file)
        if plant is not None and settle:
            plant, notes = settle_setpoint(plant)
            file = replace(file, states=plant.states, inputs=plant.inputs)
        if isinstance(arrays, Transitions):
            return cls(file, arrays._samples(len(file.states), len(file.inputs)), plant, notes=notes)
        if plant is not None and arrays is None and "files" not in file.root.table("data"):
            progress("Sampling the plant", None)
            sampling, signals = Sampling.read(file, problem._settings.method), file.states + file.inputs
            return cls(file, sample_plant(plant, sampling, lows(signals), highs(signals)), plant, sampling, notes)
        if isinstance(arrays, Logs):
            recording = arrays.recording(file)
        else:
            recording = read_logs(file, lambda done: progress("Reading the logs", done))
        samples = Samples.from_trajectories([(episode.states, episode.inputs) for episode in recording.episodes])
        samples, spikes = samples.without_spikes()
        if spikes:
            notes += (f"Left out {spikes} wild reading(s), where a state jumps and comes straight back.",)
        return cls(file, samples, plant, None, recording.notes + notes, dict(recording.counts) | {"spikes": spikes})

    def require_enough(self) -> None:
        if self.plant is None and (len(self.samples) < FEWEST_LOGGED or not len(self.split.check)):
            raise CertificationError(
                f"too little data: {len(self.samples)} transitions cannot both fit a model and test it; "
                f"record at least {FEWEST_LOGGED}, and better some thousands",
                {"cause": "too little data"},
            )

    @cached_property
    def split(self) -> Split:
        return self.samples.split()

    @cached_property
    def window(self) -> int:
        """How many consecutive samples each regression row averages.

        Sensor noise biases a one-step fit, most of all with differenced velocities. It cancels between
        consecutive residuals, so the mean of two removes three quarters of the bias.
        """
        samples = self.samples.thinned(20_000)
        if len(samples.window_starts(_NOISY_WINDOW)) < max(len(samples) // 2, 5 * FEWEST_LOGGED):
            return 1
        w = self.largest_box().relative(samples.states, samples.inputs)
        leftover = SmoothFit.of(
            polynomial_terms(w, len(w)), samples.successors - samples.states, samples.blocks
        ).leftover
        return _NOISY_WINDOW if (sensor_variance(samples, leftover) > 0.15 * leftover.var(axis=0)).any() else 1

    @property
    def for_fitting(self) -> Samples:
        """With a plant to ask for fresh samples, none need be held out."""
        return self.samples if self.plant is not None else self.split.fit

    def for_fitting_on(self, box: Box, unknowns: int) -> Samples:
        """The samples that give the best model on a box smaller than the ranges."""
        if self.plant is None or self.sampling is None:
            enough = max(50 * unknowns, len(self.for_fitting) // 10)
            return self.for_fitting.near(box, enough, self.window).thinned(60_000)
        if self.sampling.noise:
            return self.samples  # noise would swamp the small steps of a small box
        sampling = replace(self.sampling, count=min(self.sampling.count, 10 * unknowns + 500), basis=None)
        return sample_plant(self.plant, sampling, box.centre - box.half_widths, box.centre + box.half_widths)

    def has_data_in(self, box: Box) -> bool:
        """A box must not escape the evidence by shrinking to where there is none."""
        if self.plant is not None:
            return True
        states = self.split.bound.states
        inside = (np.abs(states - box.centre[: box.n]) <= box.states).all(axis=1)
        return bool(inside.sum() >= min(4 * FEWEST_LOGGED, len(states) / 4))

    def ranges(self) -> Box:
        """The ranges as a box. Refuses a setpoint on the edge of one, which leaves no room for a region."""
        box = Box.within(self.problem.states, self.problem.inputs)
        for signal, width in zip(self.problem.states + self.problem.inputs, box.half_widths, strict=True):
            if width <= 0:
                raise CertificationError(
                    f"the setpoint of {signal.name!r} is at the end of its range, so it cannot be corrected "
                    "both ways; widen the range, or move the setpoint inside it",
                    {"cause": "input limit" if signal in self.problem.inputs else "setpoint"},
                )
        return box

    def largest_box(self) -> Box:
        """Inside the ranges; with no plant to ask, inside the data too."""
        box = self.ranges()
        if self.plant is not None:
            return box
        states, centre = self.samples.states - box.centre[: box.n], box.centre[box.n :]
        seen_states = np.minimum(states.max(axis=0), -states.min(axis=0))
        # A few spikes do not show how an actuator behaves. Inputs on one side only, as in the paper's layout,
        # still give a design, which the check then finds uncovered.
        below, above = np.quantile(self.samples.inputs - centre, [0.005, 0.995], axis=0) * [[-1], [1]]
        nearer, farther = np.minimum(above, below), np.maximum(above, below)
        seen = np.append(seen_states, np.where(nearer > 0.05 * farther, nearer, farther))
        return box.scaled(np.clip(1.02 * seen / box.half_widths, 1e-6, 1))
