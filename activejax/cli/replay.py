"""`activejax replay`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.base import checks
from activejax.cli import options
from activejax.cli.config import write_settings
from activejax.cli.inputs import saved_particle
from activejax.cli.output import shows_progress, staged
from activejax.engine.snapshots import even_times
from activejax.lab import movie
from activejax.lab.replaying import playback, played
from activejax.sampling.streaming import write_positions


@options.command("replay")
@click.argument("file")
@options.count_option
@options.run("--hold", type=float, default=0.0, help="How long the last frame stays on.")
@options.run("--diameter", type=float, help="Particles of this size repel.")
@options.run("--substeps", type=int, default=16, help="Euler steps in each frame.")
@options.run("--merge-frames", type=int, default=1, help="Divide the frame rate by this.")
@options.run("--merge-pixels", type=int, default=1, help="Multiply the pixel size by this.")
@options.run("--max-force", type=float, help="Cap the force, in the file's unit.")
@options.swimmer("--particle", help="A saved swimmer, in place of the one that the file was made for.")
@options.tracks_options
@options.seed_option
@options.format_option
@options.output_options("replay")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    n, name = checks.count("n", flags["n"]), f"samples.{flags['format']}"
    with staged(out, overwrite) as stage:
        write_settings(stage)
        film, frames = movie.read(flags["file"])
        limits = {name: flags[name] for name in ("hold", "substeps", "merge_frames", "merge_pixels", "max_force")}
        dynamics = playback(film, frames, **limits, particle=flags["particle"] and saved_particle(flags["particle"]))
        times = flags["tracks"] and even_times(dynamics, flags["tracks"])
        result = played(jax.random.key(flags["seed"]), dynamics, film, n, flags["diameter"], times, shows_progress())
        if flags["tracks"]:
            aj.write_tracks(stage / f"tracks.{flags['tracks_format']}", result)
        lost = write_positions(stage / name, result)
        aj.plots.snapshots(result).savefig(stage / "snapshots.png")
    click.echo(f"Replayed to {n:,} particles: {lost:,} lost.")
    if result.crowding is not None:
        click.echo(f"Greatest area fraction: {result.crowding['area_fraction']:.2f}.")
    if result.crowding is not None and "cost" in result.crowding:
        text = "Total variation {total_variation:.4f}, and {uncrowded:.4f} without a size: crowding costs {cost:.4f}."
        click.echo(text.format(**result.crowding))
    elif film.reference is not None and 2 * n <= len(film.reference):
        error, floor = (aj.metrics.total_variation(one, film.reference[n:]) for one in (result, film.reference[:n]))
        click.echo(f"Total variation from the target: {error:.4f} (floor {floor:.4f}).")
    else:
        click.echo(f"To judge it: activejax evaluate {out / name} --target YOUR_TARGET_OR_PROTOCOL")
