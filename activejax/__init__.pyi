from . import metrics as metrics, networks as networks, plots as plots, targets as targets
from .base.checks import ActivejaxWarning as ActivejaxWarning
from .base.version import __version__ as __version__
from .control.calibration.calibrating import calibrate as calibrate
from .control.calibration.protocol import Protocol as Protocol
from .control.design.apparatus import Projector as Projector, Tweezers as Tweezers
from .control.design.designing import design as design
from .control.feedback.loop import Feedback as Feedback
from .control.transport import transport as transport
from .densities.target import Target as Target
from .engine.result import Result as Result
from .judging.likelihood import log_likelihood as log_likelihood
from .lab.exporting import export as export
from .lab.replaying import replay as replay
from .lab.swimmer_fit import fit_particle as fit_particle
from .lab.track_files import write_tracks as write_tracks
from .laws.chamber import Chamber as Chamber
from .methods.phase_space import PhaseSpace as PhaseSpace
from .methods.user_method import Method as Method
from .methods.user_potential import from_potential as from_potential
from .particles import (
    AOUP as AOUP,
    ActiveBrownian as ActiveBrownian,
    Pairs as Pairs,
    Particle as Particle,
    Population as Population,
    RunAndTumble as RunAndTumble,
)
from .readers.reading import read_samples as read_samples
from .readers.tracks import read_tracks as read_tracks
from .sampling.forces import force as force, potential as potential
from .sampling.forward import forward as forward
from .sampling.sampling import sample as sample
from .sampling.simulation import simulation as simulation
from .sampling.streaming import sample_to_file as sample_to_file
from .sources.diffusers import from_diffusers as from_diffusers
from .sources.grids import from_grid as from_grid
from .sources.ink import from_image as from_image
from .sources.inpainting import inpaint as inpaint
from .sources.learning.loss import dsm_loss as dsm_loss
from .sources.learning.training import train as train
from .sources.log_density import from_log_density as from_log_density
from .sources.numpyro_models import from_numpyro as from_numpyro
from .sources.score import from_blurred_log_density as from_blurred_log_density, from_score as from_score
from .sources.tilting import tilt as tilt
from .storage.objects import load as load, save as save
