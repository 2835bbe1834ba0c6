"""`activejax fit`."""

from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import write_settings
from activejax.cli.output import staged

_camera = options.section("Camera")


def _sizes(text: str | None) -> Any:
    try:
        return None if text is None else [float(size) for size in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--pixel-size takes a number, or one for each axis as in 0.25,0.25,1, not {text!r}."
        ) from None


def _columns(text: str | None) -> Any:
    names = inputs.names_in(text)
    if names is None or not all("=" in name for name in names):
        return names
    return {role.strip(): column.strip() for role, _, column in (name.partition("=") for name in names)}


@options.command("fit")
@click.argument("file")
@_camera("--pixel-size", help="In µm, if the file is in pixels. For voxels, x,y,z with commas between.")
@_camera("--frame-rate", type=float, help="Frames a second, if the file has no times.")
@_camera("--exposure", type=float, help="How long the shutter is open in each frame, in seconds.")
@options.data("--columns", help="For another tracker, as in track=cell,frame=slice,x=px,y=py.")
@options.text_options
@options.output_options("fit")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        keywords = {"pixel_size": _sizes(flags["pixel_size"]), "columns": _columns(flags["columns"])}
        tracks = aj.read_tracks(
            flags["file"], frame_rate=flags["frame_rate"], **keywords, **inputs.text_keywords(flags)
        )
        click.echo(f"Read {repr(tracks).strip('<>')}")
        fit = aj.fit_particle(tracks, exposure=flags["exposure"])
        write_settings(stage)
        aj.save(stage / "particle.aj", fit.particle)
        fit.plot().savefig(stage / "fit.png")
    click.echo(fit)
    click.echo(f"Next: pass --particle {out / 'particle.aj'} to design, calibrate or sample")
