"""Make Ctrl-C, and a scheduler's SIGTERM, stop the command promptly whatever it is doing."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within this, either signal ends in a KeyboardInterrupt, with nothing printed on the way."""
    signals_seen: list[int] = []
    retries: list[threading.Timer] = []

    def interrupt(number: int, _: Any) -> None:
        signals_seen.append(number)
        # Finalisers, JAX's garbage-collection hook and compiled imports print what is raised in them, and go on.
        sys.excepthook = sys.unraisablehook = retry
        raise KeyboardInterrupt

    def retry(*_: Any) -> None:
        retries.append(threading.Timer(0.1, _thread.interrupt_main, [signals_seen[0]]))
        retries[-1].start()

    handled = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    earlier_hooks = sys.excepthook, sys.unraisablehook
    earlier_handlers = {number: signal.signal(number, interrupt) for number in handled}
    try:
        yield
    except Exception:
        if signals_seen:  # compiled code turns an interrupt into errors of its own
            raise KeyboardInterrupt from None
        raise
    finally:
        for timer in retries:
            timer.cancel()
        sys.excepthook, sys.unraisablehook = earlier_hooks
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
