"""Draw in a second process, which loads Matplotlib on another core while this one samples."""

import contextlib
import io
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np


@contextlib.contextmanager
def painter() -> Iterator[Callable[[dict[str, Any], Path], None]]:
    """Yield a function, good for one call, that draws a scene to a PNG file."""
    program = Path(__file__).parents[1] / "drawing" / "canvas.py"
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-P", program], stdin=pipe, stdout=pipe, stderr=pipe) as process:

        def paint(scene: dict[str, Any], path: Path) -> None:
            buffer = io.BytesIO()
            np.savez(buffer, **scene)
            picture, complaint = process.communicate(buffer.getvalue())
            if process.returncode:
                raise OSError(f"The picture could not be drawn: {complaint.decode(errors='replace')[-300:]}")
            path.write_bytes(picture)

        try:
            yield paint
        finally:
            process.kill()
