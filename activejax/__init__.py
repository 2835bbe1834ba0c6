"""Generative modelling with active particles.

The public interface is the names in `__all__`, here and in `targets`, `metrics`, `networks` and `plots`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from activejax._version import __version__

# ruff: noqa: F401
if TYPE_CHECKING:
    from activejax import metrics, networks, plots, targets
    from activejax._checks import ActivejaxWarning
    from activejax.calibration.fit import calibrate
    from activejax.calibration.protocol import Protocol
    from activejax.files.pictures import from_image
    from activejax.files.store import load, save
    from activejax.files.streaming import sample_to_file
    from activejax.files.tables import read_samples
    from activejax.files.writing import write_tracks
    from activejax.forces import force, potential
    from activejax.lab.exporting import export
    from activejax.lab.replaying import replay
    from activejax.learning.training import train
    from activejax.log_density import from_log_density
    from activejax.noising import forward
    from activejax.particles import AOUP, ActiveBrownian, RunAndTumble
    from activejax.result import Result
    from activejax.sampling import sample
    from activejax.targets.base import Target
    from activejax.targets.blurred import from_blurred_log_density
    from activejax.targets.score import from_score

# Each name is loaded on first use: sampling needs none of SciPy, Flax or pandas, and the command
# has settings to make before JAX starts.
_MODULE_OF = {
    "AOUP": "particles",
    "ActiveBrownian": "particles",
    "ActivejaxWarning": "_checks",
    "Protocol": "calibration.protocol",
    "Result": "result",
    "RunAndTumble": "particles",
    "Target": "targets.base",
    "calibrate": "calibration.fit",
    "export": "lab.exporting",
    "force": "forces",
    "forward": "noising",
    "from_blurred_log_density": "targets.blurred",
    "from_image": "files.pictures",
    "from_log_density": "log_density",
    "from_score": "targets.score",
    "load": "files.store",
    "potential": "forces",
    "read_samples": "files.tables",
    "replay": "lab.replaying",
    "sample": "sampling",
    "sample_to_file": "files.streaming",
    "save": "files.store",
    "train": "learning.training",
    "write_tracks": "files.writing",
}
_SUBMODULES = ("metrics", "networks", "plots", "targets")

__all__ = ["__version__", *_MODULE_OF, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"activejax.{name}")
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"activejax.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'activejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
