"""The designer's stages on standard error: live bars on a terminal, one plain line each otherwise."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from safedmd.cli.output import note


@contextmanager
def shown_stages() -> Iterator[Callable[[str, float | None], None]]:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False) as bars:

        def finish_last() -> None:
            for task in list(tasks.values())[-1:]:
                bars.update(task, total=1, completed=1)

        def show(stage: str, fraction: float | None) -> None:
            if stage not in tasks:
                finish_last()
                tasks[stage] = bars.add_task(stage, total=None)
                if not console.is_terminal:
                    note(f"{stage}...")
            if fraction is not None:
                bars.update(tasks[stage], total=1, completed=min(fraction, 0.999))

        yield show
        finish_last()
