"""A designed protocol as a movie, in its apparatus's own pixels and frames."""

from collections.abc import Iterator

import numpy as np

from activejax.control.design.apparatus import Projector
from activejax.control.design.designed import Designed
from activejax.control.design.pattern import free_cells, into
from activejax.lab.movie import Movie
from activejax.lab.trajectory_bounds import judging_draws
from activejax.particles.units import unit_attributes


def movie_of(protocol: Designed, drag: float | None, temperature: float | None) -> tuple[Movie, Iterator[np.ndarray]]:
    apparatus, pixels, particle = protocol.apparatus, protocol.pixels, protocol.particle
    about = unit_attributes(particle, drag, temperature)
    about |= {name: float(value) for name, value in vars(apparatus).items()}
    about |= {"quantity": apparatus.quantity, "edges": ",".join(pixels.edges), "duration": protocol.T}
    about |= {"start": "uniform" if protocol.start_positions is None else "positions", "step": float(protocol.finest)}
    frames = np.asarray(protocol.frames)
    if isinstance(apparatus, Projector):
        about |= {"speed_unit": f"{about['length_unit']}/{about['time_unit']}"}
        about |= {"D": apparatus.max_speed**2 * particle.tau / len(pixels.shape)}
    else:
        frames = frames * np.float32(about["potential_scale"] / particle.D)
        axes = range(1, frames.ndim)
        is_free = free_cells(protocol.chamber, pixels)
        felt = frames if is_free is None else np.where(is_free, frames, np.nan)
        gradients = [np.gradient(felt, apparatus.pixel_size, axis=axis) for axis in axes]
        bends = [np.nanmax(np.abs(np.diff(felt, 2, axis))) / apparatus.pixel_size**2 for axis in axes]
        about |= {"greatest_force": about["force_scale"] * float(np.nanmax(np.linalg.norm(gradients, axis=0)))}
        about |= {"greatest_stiffness": about["force_scale"] * float(max(bends)), "greatest_depth": float(frames.max())}
    repeats = np.round(-np.diff(protocol.time_left) * apparatus.frame_rate).astype(int)
    draws = into(pixels, judging_draws(protocol.target), protocol.target.periodic_axes(), None).astype(np.float32)
    draws = draws if protocol.chamber is None else draws[protocol.chamber.is_clear(draws.T)]
    start = protocol.start_mean, protocol.start_covariance, protocol.start_positions
    movie = Movie(
        about, pixels.grid().axes(), np.arange(repeats.sum()) / apparatus.frame_rate, *start, draws, protocol.chamber
    )
    return movie, (frames[index].T for index in np.repeat(np.arange(len(frames)), repeats))
