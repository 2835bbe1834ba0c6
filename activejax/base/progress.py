"""A progress bar on standard error, driven from the host between compiled calls."""

import contextlib
from collections.abc import Callable, Iterator

Advance = Callable[[float], None]  # moves the bar on by an amount


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool) -> Iterator[Advance]:
    if not show:
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
