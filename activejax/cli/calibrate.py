"""`activejax calibrate`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import write_settings
from activejax.cli.output import shows_progress, staged
from activejax.control.calibration.calibrating import DEFAULT_PILOTS
from activejax.densities.target import check_fits_grid


@options.command("calibrate")
@options.target_options
@options.particle_options
@options.run("--pilots", type=int, default=DEFAULT_PILOTS, help="The size of each cloud to fit on.")
@options.duration_option
@options.seed_option
@options.output_options("calibrate")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        target, particle, _ = inputs.setting_from(flags, lambda dim: check_fits_grid(dim, "Calibration"))
        write_settings(stage, particle)
        key = jax.random.key(flags["seed"])
        protocol = aj.calibrate(key, target, particle, pilots=flags["pilots"], T=flags["T"], progress=shows_progress())
        aj.save(stage / "protocol.aj", protocol)
    figures = "total variation {total_variation:.4f} (floor {floor:.4f}), {lost:.2%} lost".format(**protocol.accuracy)
    click.echo(f"Calibrated for {particle}, over T = {protocol.T:.4g}. On fresh particles: {figures}.")
    click.echo(f"Next: activejax sample --method {out / 'protocol.aj'}")
