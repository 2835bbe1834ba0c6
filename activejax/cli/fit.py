"""`activejax fit`."""

from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import write_settings
from activejax.cli.output import staged

_camera = options.section("Camera")


@options.command("fit")
@click.argument("file")
@_camera("--pixel-size", type=float, help="In µm, if the file is in pixels.")
@_camera("--frame-rate", type=float, help="Frames a second, if the file has no times.")
@_camera("--exposure", type=float, help="How long the shutter is open in each frame, in seconds.")
@options.text_options
@options.output_options("fit")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        keywords = {name: flags[name] for name in ("pixel_size", "frame_rate")}
        tracks = aj.read_tracks(flags["file"], **keywords, **inputs.text_keywords(flags))
        click.echo(f"Read {repr(tracks).strip('<>')}")
        fit = aj.fit_particle(tracks, exposure=flags["exposure"])
        write_settings(stage)
        aj.save(stage / "particle.aj", fit.particle)
        fit.plot().savefig(stage / "fit.png")
    click.echo(fit)
    click.echo(f"Next: pass --particle {out / 'particle.aj'} to design, calibrate or sample")
