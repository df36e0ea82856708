"""Before a design is refused: fewer observables are tried, and a longer dt that would work is looked for."""

from dataclasses import replace
from typing import Any

from safedmd.designer.methods.base import Method, Task, dictionary_for
from safedmd.designer.methods.certifying import CertifyingMethod
from safedmd.designer.methods.refusal import Infeasible
from safedmd.protocol.errors import CertificationError, plural
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import has_filters

_FEWER_MAY_HELP = ("infeasible", "refuted", "too little data", "pure feedback", "rank-deficient data", "dictionary")
_SLOWER_MAY_HELP = ("too little data", "noise", "weak input")
_MOST_DTS = 3


def design_or_advise(method: Method[Any, Any], task: Task) -> ControllerFile:
    if not isinstance(method, CertifyingMethod):
        return _attempt(method, task)
    try:
        return _with_fewer_terms(method, task)
    except Infeasible as infeasible:
        task.progress("Finding what binds", None)
        refusal, doubts = infeasible.explained(), infeasible.doubts
    # The noise in a derivative grows as dt shrinks, and looks like a state of its own.
    causes = _SLOWER_MAY_HELP + ("missing state",) * has_filters(task.source.outline.states)
    if refusal.details["cause"] in causes and (dt := _longer_dt(method, task)):
        old = task.source.outline.dt
        raise CertificationError(
            f"no controller can be certified (noise): in one step of dt = {old:g} the plant moves too little to be "
            f"told from the sensors' noise. Set dt = {dt:.6g}, at which these same logs give a controller (if they "
            f"have no times, also say `period = {old:g}`). {' '.join(doubts)}".rstrip(),
            {"cause": "noise", "dt": float(f"{dt:.6g}")},
        )
    raise refusal


def _with_fewer_terms(method: Method[Any, Any], task: Task) -> ControllerFile:
    """`auto` finds more terms in more data, and each makes the proof harder. So half are tried next, and then none."""
    try:
        return _attempt(method, task)
    except CertificationError as refusal:
        cause = refusal.details.get("cause")
        if task.dictionary is not None or cause not in _FEWER_MAY_HELP or not task.source.is_noisy:
            raise
        if cause == "refuted":  # the held-out data are asked again, so luck must be given less room
            task = replace(task, settings=replace(task.settings, delta=task.settings.delta / 10))
        terms = dictionary_for(task).observables
        for count in sorted({len(terms) // 2, 0} - {len(terms)}, reverse=True):
            fewer = Dictionary.parse(task.source.outline.states, terms[:count], "dictionary")
            note = f"With all {plural(len(terms), 'observable')} that the data suggest, no controller was found."
            source = replace(task.source, notes=(*task.source.notes, note))
            try:
                return _attempt(method, replace(task, dictionary=fewer, source=source))
            except CertificationError:
                continue
        raise


def _longer_dt(method: Method[Any, Any], task: Task) -> float | None:
    """One at which a whole design succeeds."""
    settings, dt = task.settings, task.source.outline.dt
    for _, source in zip(range(_MOST_DTS), task.source.at_longer_dts(), strict=False):
        task.progress(f"Trying dt = {source.outline.dt:g}", None)
        rate = settings.rate and settings.rate * source.outline.dt / dt
        try:
            _with_fewer_terms(method, Task(source, replace(settings, rate=rate), task.dictionary, lambda *_: None))
        except CertificationError:
            continue
        return source.outline.dt
    return None


def _attempt(method: Method[Any, Any], task: Task) -> ControllerFile:
    model = method.learn(task)
    return method.grade(task, model, method.propose(task, model))
