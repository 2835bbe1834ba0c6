"""`export`: a potential on a pixel grid at a fixed frame rate, and what it asks of the apparatus."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.grid import in_batches
from activejax.base.limits import fits_in_memory, fits_on_disk
from activejax.base.progress import progress_bar
from activejax.base.pytree import as_arrays, float_type, replace
from activejax.base.version import __version__
from activejax.control.design.apparatus import Projector
from activejax.control.design.designed import Designed
from activejax.densities.target import Target, check_fits_grid, check_physical, check_target, concrete_extent
from activejax.lab import movie as movie_file
from activejax.lab.design_movie import movie_of
from activejax.lab.grey_frames import speeds_of_levels, write_folder
from activejax.lab.movie import Movie
from activejax.lab.resolution import field_of_view, over_chamber, sharpening, usual_rate
from activejax.lab.swimmer_attributes import described
from activejax.lab.trajectory_bounds import bounds_of, force_requirements
from activejax.laws.driven import Driven
from activejax.laws.frames import Landscape
from activejax.laws.pixels import OPEN, PERIODIC, WALLS
from activejax.laws.projected import Projected
from activejax.laws.score_law import PathLaw
from activejax.methods.base import Steering
from activejax.methods.choice import DEFAULT_LAW, as_force, resolve, resolve_force
from activejax.particles import Particle, check_particle
from activejax.particles.equivalents import time_to_spread
from activejax.particles.units import About, unit_attributes
from activejax.pilots.holding import Held
from activejax.planners.base import checked_request
from activejax.planners.frames import FramesPlanner
from activejax.sampling.simulation import simulation_if_fitted
from activejax.storage.files import PathLike

_MOST_DEFAULT_FRAMES = 2000  # keeps a file that nobody sized to a modest length
_START_SPREADS = 4  # the first noise variance, over the target's spread
_MOST_FRAMES = 1_000_000  # more is a slip in the units of time

_potential = jax.jit(lambda law, particle, s, x: law.potential(particle, x.T, s))


def export(
    path: PathLike,
    target: Target | None,
    particle: Particle,
    method: str | Steering = DEFAULT_LAW,
    *,
    frame_rate: float | None = None,
    pixel_size: float | None = None,
    T: float | None = None,
    drive: float | None = None,
    drag: float | None = None,
    temperature: float | None = None,
    light_table: PathLike | ArrayLike | None = None,
    progress: bool = False,
) -> About:
    """Write a potential as frames of pixels, each the average over the time that it is shown.

    A designed protocol is written as it is, in its apparatus's pixels and frames, with speeds for a projector.

    Args:
        path: an `.h5` file, a `.tif` stack, or with `light_table` a folder.
        target, particle, method: as for `potential`, in 1 to 3 dimensions.
        frame_rate: frames per unit of time, rounded so that whole frames fill the duration.
        pixel_size: in units of length. Both default to values that resolve the target.
        T: the duration, for a law by name. A protocol or your own potential brings its own. A transport is
            followed by the frames that hold its shape, and so is a calibrated protocol if T is longer than its own.
        drive: as for `sample`.
        drag, temperature: in pN·s/µm and kelvin. With both, lengths are read as µm and times as seconds,
            and the potential is in k_BT. Otherwise it is 𝒱, without units.
        light_table: rows of a grey level and the speed that it gives, or their file. For a projector's PNG frames.
        progress: show a progress bar.

    Returns:
        The file's attributes. Among them are the units, and `greatest_force`, `greatest_stiffness` and
        `greatest_depth`: what 99.9% of the particles stay under, in the most demanding frame.

    Examples:
        >>> target = aj.targets.GaussianMixture([[0.0]], [[[1.0]]])
        >>> aj.export("frames.h5", target, aj.AOUP(0.01), "shifted", frame_rate=4)["potential_unit"]
        '1'
        >>> aj.replay(jax.random.key(0), "frames.h5", 100).positions.shape
        (100, 1)
    """
    path = Path(path)
    if light_table is None and path.suffix == "" and isinstance(getattr(method, "apparatus", None), Projector):
        raise ValueError("A folder of PNG frames needs light_table: rows of a grey level and the speed that it gives.")
    if light_table is None:
        checks.choice("file suffix", path.suffix.lower(), movie_file.SUFFIXES)
    elif not isinstance(getattr(method, "apparatus", None), Projector) or path.suffix.lower() in movie_file.SUFFIXES:
        raise ValueError("light_table is for writing a projector's protocol to a folder. Leave it out.")
    request = checked_request(T=T, drive=drive)
    if isinstance(method, Designed):
        resolve(target, particle, method, request)
        if not _is_alike(particle.made_ready(method.target.dim), method.particle):
            raise ValueError("A design is exported for protocol.particle. To try another swimmer, give it to replay.")
        designed = {**vars(method.apparatus), "T": method.T}
        for name, value in {"frame_rate": frame_rate, "pixel_size": pixel_size, "T": T}.items():
            if value is not None and not math.isclose(value, designed[name], rel_tol=1e-6):
                raise ValueError(f"This protocol was designed with {name} = {designed[name]:.6g}. Leave it out.")
        movie, shown = movie_of(method, drag, temperature)
        _check_size(path, movie.shape()[0], movie.shape()[1:])
        about = _made_for(method.name, method.particle) | movie.attributes
        return _written(path, replace(movie, attributes=about), shown, light_table, progress)
    if isinstance(method, str):
        check_physical(target := check_target(target), "Export")
        # Shorter than for sampling, since every frame costs. A driven cloud would not forget so rough a start.
        if T is None and drive is None and method != Driven.name:
            check_particle(particle, target.dim)
            request = replace(
                request, T=float(time_to_spread(particle, _START_SPREADS * concrete_extent(target).spread()))
            )
    method, request = simulation_if_fitted(target, particle, method, request, progress)
    if isinstance(method, Steering):
        with checks.unwarned():  # pair forces that a file has dropped change no frame
            request = replace(method.completed(request), interaction=None)
    setup = resolve_force(target, particle, method, request)
    law = as_force(setup.law)
    check_fits_grid(law.dim, "Export")
    law.require_potential()
    if law.propulsion().has_gain:
        raise ValueError("Frames hold a potential or a speed, and this method has both. Leave out its speed.")
    if isinstance(law, PathLaw):
        check_physical(law.target, "Export")
    attributes, dtype = unit_attributes(particle, drag, temperature), float_type()
    path_bounds = bounds_of(setup, request)
    duration = float(path_bounds.plan.time_left[0])
    has_edges, chamber = law.target is not None and law.target.has_edges, law.space().within(request.chamber).chamber
    fine = path_bounds.feature * (0.4 if has_edges else 1)  # the least variance worth showing
    own = law.holding if isinstance(law, Held) else law if isinstance(law, Landscape) else None
    if frame_rate is None:
        frame_rate = min(
            usual_rate(law.law if isinstance(law, Held) else law, particle, fine, duration),
            _MOST_DEFAULT_FRAMES / duration,
        )
    within = max(1, round(duration * checks.positive("frame_rate", frame_rate)))
    settling = 0 if own is None else 1 + math.ceil(-float(own.switches[-1]) * within / duration)
    count = within + settling
    if chamber is None:
        grid = field_of_view(path_bounds.low, path_bounds.high, pixel_size, fine, law.space().periodic_axes)
    else:
        grid = over_chamber(chamber, pixel_size, fine, own)
    pixel_size = float(grid.spacing[0])
    _check_size(path, count, grid.shape)
    if pixel_size > path_bounds.feature**0.5:
        checks.warn(f"Pixels of {pixel_size:.3g} are coarser than the target's features. Set a smaller pixel size.")

    arguments = path_bounds.law, as_arrays(setup.particle)
    borders = np.append(np.linspace(duration, 0, within + 1), -np.arange(1, settling + 1) * duration / within)
    variances = np.asarray(path_bounds.noise_variance(borders.clip(0)), np.float64)

    scale = attributes["potential_scale"] * float(setup.particle.D / particle.D)  # a run may be for another swimmer

    def frame_at(points: np.ndarray, index: int) -> np.ndarray:
        # Late frames span much change, and need more instants for their average.
        efolds = math.log((variances[index] + 0.1 * fine) / (variances[index + 1] + 0.1 * fine))
        instants = min(max(math.ceil(40 * efolds), 1), 16)
        cuts = np.linspace(borders[index], borders[index + 1], instants + 1)
        if own is not None and (own is law or index >= within):  # whose frames each count for as long as they last
            cuts = np.unique(np.clip(np.append(own.switches, cuts[[0, -1]]), cuts[-1], cuts[0]))
        times, potential = ((cuts[1:] + cuts[:-1]) / 2).astype(dtype), functools.partial(_potential, *arguments)
        values = [in_batches(functools.partial(potential, s), points.astype(dtype), 8192) for s in times]
        return np.average(np.array(values, np.float64), 0, np.diff(cuts)) * scale

    attributes |= force_requirements(frame_at, path_bounds, borders, pixel_size, float(attributes["force_scale"]))
    attributes |= _made_for(law.name, particle)
    attributes |= {
        "edges": ",".join(PERIODIC if wraps else OPEN if chamber is None else WALLS for wraps in grid.wraps())
    }
    attributes |= {"settling_frames": settling} if settling else {}
    attributes |= (
        {"step": float(np.quantile(setup.planner.longest_step, 0.1))}
        if isinstance(setup.planner, FramesPlanner)
        else {}
    )
    attributes |= {"start": "gaussian" if path_bounds.start_positions is None else "positions"}
    attributes |= {"drive": float(law.drive)} if isinstance(law, Driven | Projected) else {}
    attributes |= {"duration": duration, "frame_rate": within / duration, "pixel_size": pixel_size}

    def frames(points: np.ndarray) -> Iterator[np.ndarray]:
        sharpened = sharpening(grid, chamber) if own is law and chamber is not None else np.asarray
        for index in range(count):
            if not np.isfinite(values := frame_at(points, index)).all():
                raise ValueError(f"The potential is not finite in frame {index}. Use the shifted law or a protocol.")
            values = sharpened(values.reshape(grid.shape))
            yield (values - values.min()).T.astype(np.float32)

    reference = None if path_bounds.reference is None else path_bounds.reference().astype(np.float32)
    if reference is not None and chamber is not None:
        reference = chamber.wrapped(reference.T).T.astype(np.float32)
        reference = reference.compress(chamber.holds(reference.T), axis=0)
    start = path_bounds.start_mean, path_bounds.start_covariance, path_bounds.start_positions
    movie = Movie(attributes, grid.axes(), duration - borders[:-1], *start, reference, jax.device_get(chamber))
    return _written(path, movie, frames(grid.points()), None, progress)


def _made_for(method: str, particle: Particle) -> About:
    return {"written_by": __version__, "method": method, **described(particle)}


def _is_alike(particle: Particle, other: Particle) -> bool:
    first, second = (np.hstack(jax.tree.leaves(one)) for one in (particle, other))
    return particle.name == other.name and first.shape == second.shape and np.allclose(first, second, 1e-4, 0)


def _written(path: Path, movie: Movie, frames: Iterator[np.ndarray], light_table: object, progress: bool) -> About:
    about = movie.attributes
    with progress_bar("Exporting", movie.shape()[0], progress) as advance:
        frames = (frame for frame in frames if not advance(1))
        if light_table is None:
            movie_file.write(path, movie, frames)
        else:
            speeds = speeds_of_levels(light_table, about["min_speed"], about["max_speed"])
            write_folder(path, movie.as_json, frames, speeds)
    return about


def _check_size(path: Path, count: int, shape: tuple[int, ...]) -> None:
    what = f"An export of {count:,} frames of {' × '.join(f'{size:,}' for size in shape)} pixels"
    way_out = "Lower the frame rate, or use larger pixels or a shorter T."
    fits_on_disk(what, path, 4.0 * count * math.prod(shape), way_out)
    fits_in_memory(what, 80.0 * math.prod(shape), way_out)
    checks.count("The number of frames", count, most=_MOST_FRAMES)
