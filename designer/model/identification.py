"""From logs of outputs to a predictor: its delays, its order, and the observables that help it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from safedmd.designer.data.series import CHECK, CHOOSE, FIT, Series
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.predictor import Linearised, Predictor, Signals, centred, error_size, refine
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.subspace import Subspace, find_delays
from safedmd.designer.problem.observables import offset
from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.expressions.parser import quote_name
from safedmd.protocol.signals import Signal, highs, lows, setpoints

MOST_ORDER = 24
_MOST_OBSERVABLES = 3
_FINEST = 2e-4  # of an output's spread: no sensor is trusted further, or exact logs would give a frantic observer
_WORTH_A_STATE = 0.02  # by which it must shrink the innovations
_WORTH_A_TERM = 40.0  # variances by which an observable must lower the sum of squares
_CONFIRMED = 0.25  # of its gain on the rows that it was fitted to, which must show on others
_WORK = 50_000  # rows times outputs squared, in a fit


def half_ranges(signals: tuple[Signal, ...]) -> Array:
    return (highs(signals) - lows(signals)) / 2


def scale(series: Series, dictionary: Dictionary, inputs: tuple[Signal, ...]) -> Signals:
    """The logs in the model's units."""
    jitter = _FINEST * series.outputs.std(axis=0) * np.random.default_rng(0).standard_normal(series.outputs.shape)
    y, terms = np.split(dictionary.lift(series.outputs + jitter), [len(dictionary.states)], axis=1)
    u = (series.inputs - setpoints(inputs)) / half_ranges(inputs)
    return Signals(series, np.hstack([y / half_ranges(dictionary.states), u, terms]))


@dataclass(frozen=True, eq=False)
class Identified:
    """`predictor` takes inputs that are already delayed. `cost` is the size of its error, plus a price for its size."""

    predictor: Predictor
    dictionary: Dictionary
    delays: tuple[int, ...]
    cost: float


def identify(
    series: Series,
    outputs: tuple[Signal, ...],
    inputs: tuple[Signal, ...],
    dictionary: Dictionary | None,
    order: int | None,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[Identified]:
    """Models, the best first. None has seen the rows that are kept for the check."""
    plain = dictionary or Dictionary.parse(outputs, [], "dictionary")
    search = _Search(series, inputs, order)
    delays = find_delays(scale(series, plain, inputs), series.roles != CHECK)
    ranked = search.orders(plain, delays)
    progress(0.4)
    if ranked and (shorter := search.shorter_delays(ranked[0])) != delays:
        ranked = search.orders(plain, shorter)
    if ranked and dictionary is None and (lifted := search.observables(ranked[0])) is not ranked[0]:
        progress(0.7)
        ranked = (
            sorted([lifted, *search.orders(lifted.dictionary, lifted.delays)], key=lambda each: each.cost)[:2] + ranked
        )
    return (search.finished(model) for model in ranked)


class _Search:
    def __init__(self, series: Series, inputs: tuple[Signal, ...], order: int | None) -> None:
        self.series, self.inputs, self.order, self.p = series, inputs, order, series.outputs.shape[1]
        # Whole episodes or long stretches, with the roles that they have in all the logs.
        count = max(_WORK // (self.p + 1) ** 2, 4000)
        self.kept = series.spread(count)
        self.part, self.roles = series.only(self.kept), series.roles[self.kept]
        self.fit, self.starts = self.roles == FIT, float(np.mean(self.part.ages == 0))

    def signals(self, dictionary: Dictionary, delays: tuple[int, ...]) -> Signals:
        return scale(self.part, dictionary, self.inputs).delayed(delays)

    def priced(self, start: Predictor, dictionary: Dictionary, delays: tuple[int, ...]) -> Identified:
        signals, seen = self.signals(dictionary, delays), self.roles != CHECK
        model = refine(start, signals, self.fit)[0]
        unknowns = model.order * (self.p + signals.values.shape[1])
        price = max(unknowns * np.log(seen.sum()) / (2 * self.p * seen.sum()), _WORTH_A_STATE * model.order / self.p)
        # Where the logs cannot tell, the shorter delay. A longer one has more rows that an unknown start explains.
        price += (sum(delays) / seen.sum() + min(max(delays) * self.p, model.order) * self.starts) / (2 * self.p)
        return Identified(model, dictionary, delays, error_size(model.innovations(signals)[seen]) + price)

    def orders(self, dictionary: Dictionary, delays: tuple[int, ...]) -> list[Identified]:
        signals = self.signals(dictionary, delays)
        subspace = Subspace.of(signals, self.roles != CHECK)
        most = min(MOST_ORDER, 4 * self.p + 4, subspace.states.shape[1])
        starts = {n: centred(subspace.model(n), signals, self.fit) for n in range(1, most + 1)}
        floor = min(size for _, size in starts.values())
        found: list[Identified] = []
        for n in range(1, (self.order or most) + 1):
            grown = [centred(_grown(found[-1].predictor), signals, self.fit)] if found else []
            start, size = min(
                [*grown, *([starts[n]] if n in starts else [])], key=lambda each: each[1], default=(None, np.inf)
            )
            hopeless = size > floor + 1.5 and n < min(self.order or most, most)
            if start is None or not np.isfinite(size) or hopeless:
                continue
            fresh = n in starts and np.isfinite(starts[n][1]) and start is not starts[n][0]
            trials = [self.priced(each, dictionary, delays) for each in ([start, starts[n][0]] if fresh else [start])]
            found.append(min(trials, key=lambda each: each.cost))
            best = min(found, key=lambda each: each.cost)
            if self.order is None and n >= best.predictor.order + 2 - (
                best.cost < floor + _WORTH_A_STATE * (n + 1) / self.p
            ):
                break
        return sorted(
            (each for each in found if self.order in (None, each.predictor.order)), key=lambda each: each.cost
        )

    def shorter_delays(self, best: Identified) -> tuple[int, ...]:
        """A slow response starts too gently for one lag alone to show it, but a whole model does."""
        for index, longest in enumerate(best.delays):
            stride = max(longest // 3, 1)
            while stride and best.delays[index]:
                moves = [move for move in (-stride, -2 * stride, stride) if 0 <= best.delays[index] + move < longest]
                tried = [tuple(delay + move * (k == index) for k, delay in enumerate(best.delays)) for move in moves]
                trials = [self.priced(best.predictor, best.dictionary, delays) for delays in tried]
                winner = min([best, *trials], key=lambda each: each.cost)
                best, stride = winner, stride // 2 if winner is best else stride
        return best.delays

    def observables(self, best: Identified) -> Identified:
        """Greedy: each round adds the one that most lowers the error on rows that it was not fitted to."""
        outputs, choose = best.dictionary.states, self.roles == CHOOSE
        library = Dictionary.parse(outputs, _library(outputs), "dictionary")
        terms = scale(self.part, library, self.inputs).values[:, self.p + len(self.inputs) :]
        for _ in range(_MOST_OBSERVABLES):
            model, signals = best.predictor, self.signals(best.dictionary, best.delays)
            local = Linearised.about(model, signals, self.fit)
            drivers = model.sensitivities(terms - terms.mean(axis=0), signals.series, local.whitening)
            drivers = model.without_starts(drivers, signals.series, local.whitening)
            wanted = np.concatenate([local.errors[..., None], drivers], axis=2)
            flat = [each[self.fit].reshape(-1, each.shape[2]) for each in (local.jacobian, wanted)]
            left = wanted - local.jacobian @ scaled_least_squares(*flat)
            gains = np.zeros((2, terms.shape[1]))
            for k in range(terms.shape[1]):
                columns, errors = left[:, :, 1 + k :: terms.shape[1]], left[:, :, 0]
                theta = scaled_least_squares(columns[self.fit].reshape(-1, model.order), errors[self.fit].ravel())
                saved = (errors**2 - (errors - columns @ theta) ** 2).sum(axis=1)
                gains[:, k] = saved[self.fit].sum(), saved[choose].sum()
            total = gains.sum(axis=0) * (gains[1] / choose.sum() > _CONFIRMED * gains[0] / self.fit.sum())
            if not total.max() > max(_WORTH_A_TERM, 0.005 * self.fit.sum()):
                break
            text = library.observables[int(np.argmax(total > 0.85 * total.max()))]
            dictionary = Dictionary.parse(outputs, [*best.dictionary.observables, text], "dictionary")
            trial = self.priced(replace(model, G=np.pad(model.G, ((0, 0), (0, 1)))), dictionary, best.delays)
            if not trial.cost < best.cost:
                break
            best = trial
        return best

    def finished(self, model: Identified) -> Identified:
        """Fitted to all that the check does not need."""
        kept = self.series.spread(2 * int(self.kept.sum()))
        signals = scale(self.series.only(kept), model.dictionary, self.inputs).delayed(model.delays)
        predictor = refine(model.predictor, signals, self.series.roles[kept] != CHECK)[0]
        return replace(model, predictor=predictor.normalised(signals))


def _grown(model: Predictor) -> Predictor:
    """With one more state, which as yet changes next to nothing."""
    p, rng = len(model.C), np.random.default_rng(model.order)
    F, G, C = np.pad(model.F, (0, 1)), np.pad(model.G, ((0, 1), (0, 0))), np.pad(model.C, ((0, 0), (0, 1)))
    F[-1, -1] = 0.9 * spectral_radius(model.F)
    G[-1], C[:, -1] = (1 - F[-1, -1]) * rng.standard_normal(G.shape[1]), 1e-6 * rng.standard_normal(p)
    return Predictor(F, G, C, model.c)


def _library(outputs: tuple[Signal, ...]) -> list[str]:
    """Those that stay tame beyond the logs come first, and win a close contest."""
    # Over a narrow range a sine is a polynomial already; over a vast one, the output is no angle.
    angles = [output for output in outputs if output.high - output.low > 0.2 and max(-output.low, output.high) < 7]
    waves = [f"{wave}({quote_name(output.name)})" for output in angles for wave in ("sin", "cos")]
    return waves + [f"{offset(output, output.setpoint)}^{power}" for output in outputs for power in (2, 3)]
