"""`pytest benchmarks` ends with a table of every figure that docs/performance.md quotes."""

import platform
from dataclasses import dataclass

import pytest
from pytest_benchmark.plugin import benchmark as peer_benchmark  # noqa: F401  (a second timer for one test)
from rich.console import Console
from rich.table import Table

from support.laws import random_controller

FIGURES = pytest.StashKey[list]()


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str
    at_least: float | None
    at_most: float | None
    detail: str

    def row(self):
        target = verdict = ""
        if self.at_least is not None:
            target, verdict = f">= {self.at_least:g}", "holds" if self.value >= self.at_least else "MISSED"
        elif self.at_most is not None:
            target, verdict = f"<= {self.at_most:g}", "holds" if self.value <= self.at_most else "MISSED"
        digits = f"{self.value:.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        return self.what, f"{digits} {self.unit}", target, verdict, self.detail


@pytest.fixture(params=[(2, 3, 1), (4, 10, 2), (12, 30, 4)], ids=lambda sizes: "N{1}m{2}".format(*sizes))
def file(request):
    """A controller of each size that the figures are given for."""
    return random_controller(*request.param)


@pytest.fixture
def size(file):
    return f"({file.dictionary.size}, {len(file.inputs)})"


@pytest.fixture
def figure(request):
    """Record a row of the closing table. A missed target is marked there, and fails nothing."""

    def record(what, value, unit="x", *, at_least=None, at_most=None, detail=""):
        rows = request.config.stash.setdefault(FIGURES, [])
        rows.append(Figure(what, value, unit, at_least, at_most, detail))

    return record


@pytest.fixture
def beside(request, benchmark, peer_benchmark):  # noqa: F811
    """Time our callable and a peer's with pytest-benchmark, and return both medians in seconds."""

    def time(ours, peer, **pedantic):
        for timer, name, function in ((benchmark, "safedmd", ours), (peer_benchmark, "peer", peer)):
            timer.group, timer.name = request.node.name, name
            timer.fullname += f"::{name}"
            timer.pedantic(function, **pedantic)
        return benchmark.stats["median"], peer_benchmark.stats["median"]

    return time


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    yield
    table = Table("what", "measured", "target", "", "ours, peer's", box=None, pad_edge=False)
    for recorded in config.stash.get(FIGURES, []):
        table.add_row(*recorded.row())
    console = Console(width=200, markup=False, color_system=None)
    with console.capture() as text:
        console.print(table)
    terminalreporter.section(f"figures: {platform.platform()}, Python {platform.python_version()}")
    for line in text.get().splitlines():
        terminalreporter.line(line.rstrip())
