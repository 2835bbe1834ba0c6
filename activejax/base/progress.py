"""A progress bar on standard error, driven from the host between compiled calls."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

Advance = Callable[[float], None]  # moves the bar on by an amount
_PATIENCE = 10.0  # seconds after which work on a terminal gets a bar that nobody asked for
_outermost = threading.Lock()  # held by the one piece of work that may get such a bar


class _Bar:
    """It counts from the start, but loads Rich and appears only when it is shown."""

    def __init__(self, label: str, total: float) -> None:
        self.label, self.total, self.done = label, total, 0.0
        self.display: Any = None

    def show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        display = Progress(console=Console(stderr=True), redirect_stdout=False)
        display.add_task(self.label, total=self.total, completed=int(self.done))
        display.start()
        self.display = display

    def advance(self, amount: float) -> None:
        self.done += amount
        if self.display is not None:
            self.display.update(self.display.task_ids[0], completed=self.done)

    def close(self) -> None:
        if self.display is not None:
            self.display.stop()


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool) -> Iterator[Advance]:
    """Without `show`, it appears only on a terminal, and only if the work turns out to be slow."""
    bar = _Bar(label, total)
    with contextlib.ExitStack() as stack:
        stack.callback(bar.close)
        if is_outermost := _outermost.acquire(blocking=False):
            stack.callback(_outermost.release)
        if show:
            bar.show()
        elif is_outermost and sys.stderr is not None and sys.stderr.isatty():
            timer = threading.Timer(_PATIENCE, bar.show)
            timer.start()
            stack.callback(timer.join)
            stack.callback(timer.cancel)
        yield bar.advance
