"""`activejax replay`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.cli import options
from activejax.cli.config import config_option, write_settings
from activejax.cli.output import shows_progress, staged
from activejax.files.writing import write_positions
from activejax.lab import movie


@click.command("replay")
@click.argument("file")
@config_option
@options.count_option
@click.option("--substeps", type=int, default=16, help="Euler steps in each frame.")
@click.option("--merge-frames", type=int, default=1, help="Divide the frame rate by this.")
@click.option("--merge-pixels", type=int, default=1, help="Multiply the pixel size by this.")
@click.option("--max-force", type=float, help="Cap the force, in the file's unit.")
@options.seed_option
@options.format_option
@options.output_options("replay")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        keywords = {name: flags[name] for name in ("n", "substeps", "merge_frames", "merge_pixels", "max_force")}
        result = aj.replay(jax.random.key(flags["seed"]), flags["file"], **keywords, progress=shows_progress())
        name = f"samples.{flags['format']}"
        lost = write_positions(stage / name, result)
        aj.plots.snapshots(result).savefig(stage / "snapshots.png")
        write_settings(stage / "settings.toml", out)
        click.echo(f"Replayed to {flags['n']:,} particles: {lost:,} lost.")
        reference = movie.read(flags["file"])[0].reference
        if reference is not None and 2 * flags["n"] <= len(reference):
            exact, rest = reference[: flags["n"]], reference[flags["n"] :]
            error, floor = (aj.metrics.total_variation(points, rest) for points in (result, exact))
            click.echo(f"Total variation from the target: {error:.4f} (floor {floor:.4f}).")
        else:
            click.echo(f"To judge it: activejax evaluate {out / name} --target YOUR_TARGET_OR_PROTOCOL")
