"""`activejax export`."""

from pathlib import Path
from typing import Any

import click

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import write_settings
from activejax.cli.output import shows_progress, staged
from activejax.densities.target import check_fits_grid

_IN_UNITS = (
    "Duration {duration:.4g} s, {frame_rate:.4g} frames/s, pixels of {pixel_size:.3g} µm.\n"
    "Greatest force {greatest_force:.3g} pN, stiffness {greatest_stiffness:.3g} pN/µm, depth {greatest_depth:.3g} kT."
)
_WITHOUT_UNITS = (
    "Duration {duration:.4g}, frame rate {frame_rate:.4g}, pixel size {pixel_size:.3g}.\n"
    "Greatest force {greatest_force:.3g}, stiffness {greatest_stiffness:.3g}, depth {greatest_depth:.3g}. "
    "For pN and kT, give --drag and --temperature."
)
_LIGHT = "Duration {duration:.4g}, frame rate {frame_rate:.4g}, speeds from {min_speed:.3g} to {max_speed:.3g}."
_apparatus = options.section("Apparatus")


@options.command("export")
@options.target_options
@options.particle_options
@options.method_options("shifted")
@_apparatus("--frame-rate", type=float, help="Frames per unit of time.  [default: resolves the target]")
@_apparatus("--pixel-size", type=float, help="In units of length.  [default: resolves the target]")
@options.duration_option
@options.unit_options
@options.output("--format", type=click.Choice(["h5", "tif", "png"]), default="h5", help="png is for a projector.")
@options.output("--light-table", help="For png: a table of grey levels and the speeds that they give.")
@options.output_options("export")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite) as stage:
        target, particle, method = inputs.setting_from(flags, lambda dim: check_fits_grid(dim, "Export"))
        write_settings(stage, particle)
        keywords = {name: flags[name] for name in ("frame_rate", "pixel_size", "T", "drive", "drag", "temperature")}
        keywords |= {"light_table": flags["light_table"], "progress": shows_progress()}
        is_light = isinstance(getattr(method, "apparatus", None), aj.Projector)
        if flags["format"] == "png" and not is_light:
            raise ValueError("Only a projector's protocol can be written as PNG frames. Use --format tif.")
        name = "frames" if flags["format"] == "png" else f"{'speed' if is_light else 'potential'}.{flags['format']}"
        about = aj.export(stage / name, target, particle, method, **keywords)
    click.echo((_LIGHT if is_light else _IN_UNITS if flags["drag"] else _WITHOUT_UNITS).format(**about))
    click.echo(f"Next: activejax replay {out / name}")
