"""Generative modelling with active particles.

The public interface is the names in `__init__.pyi`, and those in `targets`, `metrics`, `networks` and `plots`.
"""

import lazy_loader

# Each name is loaded on first use: sampling needs none of SciPy, Flax or Matplotlib, and the command
# has settings to make before JAX starts.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
