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
    """Within this, either signal ends in a KeyboardInterrupt."""
    signals_seen = []

    def interrupt(number: int, _: Any) -> None:
        signals_seen.append(number)
        raise KeyboardInterrupt

    def on_swallowed(event: Any) -> None:
        # Python prints and drops what is raised in a finaliser, or in JAX's garbage-collection hook.
        if isinstance(event.exc_value, KeyboardInterrupt):
            threading.Timer(0.02, _thread.interrupt_main).start()
        elif not signals_seen:
            earlier_hook(event)

    handled = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    earlier_handlers = {number: signal.signal(number, interrupt) for number in handled}
    earlier_hook, sys.unraisablehook = sys.unraisablehook, on_swallowed
    try:
        yield
    except Exception:
        if signals_seen:  # compiled code turns an interrupt into errors of its own
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
