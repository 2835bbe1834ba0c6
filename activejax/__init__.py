"""Generative modelling with active particles.

The public interface is the names in `__all__`, here and in `targets`, `metrics`, `networks` and `plots`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from activejax.base.version import __version__

# ruff: noqa: F401
if TYPE_CHECKING:
    from activejax import metrics, networks, plots, targets
    from activejax.base.checks import ActivejaxWarning
    from activejax.control.calibration.fit import calibrate
    from activejax.control.calibration.protocol import Protocol
    from activejax.control.design.apparatus import Projector, Tweezers
    from activejax.control.design.designing import design
    from activejax.control.feedback.loop import Feedback
    from activejax.densities.target import Target
    from activejax.engine.fields import force, potential
    from activejax.engine.forward import forward
    from activejax.engine.result import Result
    from activejax.engine.sampling import sample
    from activejax.engine.streaming import sample_to_file
    from activejax.judging.likelihood import log_likelihood
    from activejax.lab.exporting import export
    from activejax.lab.fitting import fit_particle
    from activejax.lab.replaying import replay
    from activejax.lab.tracks import write_tracks
    from activejax.laws.custom import Method
    from activejax.laws.own import from_potential
    from activejax.particles import AOUP, ActiveBrownian, Particle, RunAndTumble
    from activejax.readers.reading import read_samples
    from activejax.readers.tracks import read_tracks
    from activejax.sources.blurred import from_blurred_log_density
    from activejax.sources.diffusers import from_diffusers
    from activejax.sources.grids import from_grid
    from activejax.sources.inpainting import inpaint
    from activejax.sources.learning.training import train
    from activejax.sources.log_density import from_log_density
    from activejax.sources.numpyro_models import from_numpyro
    from activejax.sources.pictures import from_image
    from activejax.sources.score import from_score
    from activejax.storage.objects import load, save

# Each name is loaded on first use: sampling needs none of SciPy, Flax or Matplotlib, and the command
# has settings to make before JAX starts.
_MODULE_OF = {
    "AOUP": "particles",
    "ActiveBrownian": "particles",
    "ActivejaxWarning": "base.checks",
    "Feedback": "control.feedback.loop",
    "Method": "laws.custom",
    "Particle": "particles",
    "Projector": "control.design.apparatus",
    "Tweezers": "control.design.apparatus",
    "design": "control.design.designing",
    "fit_particle": "lab.fitting",
    "read_tracks": "readers.tracks",
    "Protocol": "control.calibration.protocol",
    "Result": "engine.result",
    "RunAndTumble": "particles",
    "Target": "densities.target",
    "calibrate": "control.calibration.fit",
    "export": "lab.exporting",
    "force": "engine.fields",
    "forward": "engine.forward",
    "from_blurred_log_density": "sources.blurred",
    "from_diffusers": "sources.diffusers",
    "from_grid": "sources.grids",
    "from_numpyro": "sources.numpyro_models",
    "from_image": "sources.pictures",
    "from_log_density": "sources.log_density",
    "from_potential": "laws.own",
    "from_score": "sources.score",
    "inpaint": "sources.inpainting",
    "log_likelihood": "judging.likelihood",
    "load": "storage.objects",
    "potential": "engine.fields",
    "read_samples": "readers.reading",
    "replay": "lab.replaying",
    "sample": "engine.sampling",
    "sample_to_file": "engine.streaming",
    "save": "storage.objects",
    "train": "sources.learning.training",
    "write_tracks": "lab.tracks",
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
