"""Make Ctrl-C, and a scheduler's SIGTERM, stop the command promptly whatever it is doing."""

import _thread
import contextlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType

_MOST_WAITS = 100  # of a tenth of a second each


def _is_importing(frame: FrameType | None) -> bool:
    """A compiled library aborts the whole process if it is interrupted while it loads."""
    return any(outer.f_code.co_filename.startswith("<frozen importlib") for outer, _ in traceback.walk_stack(frame))


@contextlib.contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Within this, either signal ends in a KeyboardInterrupt, with nothing printed on the way."""
    signals_seen: list[int] = []
    retries: list[threading.Timer] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        signals_seen.append(number)
        if _is_importing(frame) and len(retries) < _MOST_WAITS:
            return retry()
        # Finalisers and JAX's garbage-collection hook print what is raised in them, and go on.
        sys.excepthook = sys.unraisablehook = retry
        raise KeyboardInterrupt

    def retry(*_: object) -> None:
        retries.append(threading.Timer(0.1, _thread.interrupt_main, [signals_seen[0]]))
        retries[-1].start()

    handled = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    earlier_hooks = sys.excepthook, sys.unraisablehook
    earlier_handlers = {number: signal.signal(number, interrupt) for number in handled}
    try:
        yield
        if signals_seen:
            raise KeyboardInterrupt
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
