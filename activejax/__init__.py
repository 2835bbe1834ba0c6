"""Generative modelling with active particles.

The public interface is the names in `__all__`, here and in `targets`, `metrics`, `networks` and `plots`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from activejax import targets
from activejax._checks import ActivejaxWarning
from activejax._version import __version__
from activejax.forces import force, potential
from activejax.noising import forward
from activejax.particles import AOUP, ActiveBrownian, RunAndTumble
from activejax.result import Result
from activejax.sampling import sample
from activejax.targets.base import Target
from activejax.targets.function import from_blurred_log_density

if TYPE_CHECKING:
    from activejax import metrics, networks, plots
    from activejax.calibration.fit import calibrate
    from activejax.calibration.protocol import Protocol
    from activejax.files.pictures import from_image
    from activejax.files.store import load, save
    from activejax.files.streaming import sample_to_file
    from activejax.files.tables import read_samples
    from activejax.files.writing import write_tracks
    from activejax.lab.exporting import export
    from activejax.lab.replaying import replay
    from activejax.lab.units import Units
    from activejax.learning.training import train
    from activejax.log_density import from_log_density
    from activejax.targets.score import from_score

# Loaded on first use, since they bring in SciPy, Flax, pandas and the like.
_LAZY = {
    "Protocol": "calibration.protocol",
    "Units": "lab.units",
    "calibrate": "calibration.fit",
    "export": "lab.exporting",
    "from_image": "files.pictures",
    "from_log_density": "log_density",
    "from_score": "targets.score",
    "load": "files.store",
    "read_samples": "files.tables",
    "replay": "lab.replaying",
    "sample_to_file": "files.streaming",
    "save": "files.store",
    "train": "learning.training",
    "write_tracks": "files.writing",
}

__all__ = [
    "AOUP",
    "ActiveBrownian",
    "ActivejaxWarning",
    "Protocol",
    "Result",
    "RunAndTumble",
    "Target",
    "Units",
    "__version__",
    "calibrate",
    "export",
    "force",
    "forward",
    "from_blurred_log_density",
    "from_image",
    "from_log_density",
    "from_score",
    "load",
    "metrics",
    "networks",
    "plots",
    "potential",
    "read_samples",
    "replay",
    "sample",
    "sample_to_file",
    "save",
    "targets",
    "train",
    "write_tracks",
]


def __getattr__(name: str) -> Any:
    if name in ("metrics", "networks", "plots"):
        return importlib.import_module(f"activejax.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"activejax.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'activejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
