"""The time limit on the search and the fit of a log-density."""

import os
import time

_VARIABLE, _MINUTES = "ACTIVEJAX_FIT_MINUTES", 15.0


class OutOfTimeError(ValueError):
    """The work is given up. A caller that has a rough answer may still return it, with a warning."""


class Deadline:
    def __init__(self) -> None:
        try:
            self.minutes = float(os.environ.get(_VARIABLE, _MINUTES))
        except ValueError:
            raise ValueError(f"{_VARIABLE} must be a number of minutes, not {os.environ[_VARIABLE]!r}.") from None
        self._end = time.monotonic() + 60 * self.minutes

    def check(self) -> None:
        if time.monotonic() > self._end:
            raise OutOfTimeError(
                f"The fit stopped at its limit of {self.minutes:g} minutes. Make the function quicker (write it in "
                f"JAX, or for many points at once), give bounds and starts, or set {_VARIABLE} higher."
            )
