"""`activejax fit`."""

from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import config_option, write_settings
from activejax.cli.output import staged


@click.command("fit", cls=options.Command)
@click.argument("file")
@config_option
@options.section(
    "Camera",
    click.option("--pixel-size", type=float, help="In µm, if the file is in pixels."),
    click.option("--frame-rate", type=float, help="Frames a second, if the file has no times."),
    click.option("--exposure", type=float, help="How long the shutter is open in each frame, in seconds."),
)
@options.text_options
@options.output_options("fit")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        keywords = {name: flags[name] for name in ("pixel_size", "frame_rate")}
        tracks = aj.read_tracks(flags["file"], **keywords, **inputs.text_keywords(flags))
        click.echo(f"Read {repr(tracks).strip('<>')}")
        fit = aj.fit_particle(tracks, exposure=flags["exposure"])
        write_settings(stage / "settings.toml", out)
        aj.save(stage / "particle.aj", fit.particle)
        fit.plot().savefig(stage / "fit.png")
    click.echo(fit)
    click.echo(f"Next: pass --particle {out / 'particle.aj'} to design, calibrate or sample")
