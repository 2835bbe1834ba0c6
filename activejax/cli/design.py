"""`activejax design`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import Given, write_settings
from activejax.cli.named_targets import pairs, start_from
from activejax.cli.output import shows_progress, staged
from activejax.control.design.apparatus import Apparatus
from activejax.control.design.designing import check_designable
from activejax.drawing.design_figure import design_figure

_CHECKPOINT = "checkpoint.aj"
_ACCURACY = (
    "On {n:,.0f} fresh particles: total variation {total_variation:.4f}, and {held:.4f} when held for as long again "
    "(floor {floor:.4f}, naive protocol {naive:.4f})."
)
_chamber, _apparatus = options.section("Chamber"), options.section("Apparatus")


@options.command("design")
@options.target_options
@options.particle_options
@_chamber("--box", help="The chamber, as low:high for each axis: --box=-32:32,-32:32")
@_chamber("--walls", is_flag=True, help="The chamber has walls. Otherwise it is periodic.")
@_chamber("--start", default="uniform", help="uniform, a table of positions, or anything that --target takes.")
@_apparatus("--max-drift", type=float, help="For tweezers: the greatest force over the drag.")
@_apparatus("--min-speed", type=float, help="For a projector: the speed in the dark.")
@_apparatus("--max-speed", type=float, help="For a projector: the speed at the brightest.")
@_apparatus("--lag", type=float, help="For a projector: the time that a swimmer takes to follow the light.")
@_apparatus("--pixel-size", type=float, help="In units of length.")
@_apparatus("--frame-rate", type=float, help="Frames per unit of time.")
@_apparatus("--blur", type=float, default=0.0, help="The standard deviation of the optics' blur.")
@options.duration_option
@options.unit_options
@options.seed_option
@options.output_options("design")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    apparatus = _apparatus_from(flags)
    if not any(flags[name] for name in ("tau", "speed", "tumble_rate", "rotational_diffusivity", "particle")):
        raise ValueError("Describe the swimmer: --speed with its rate, --tau and --D, or --particle from a fit.")
    if isinstance(apparatus, aj.Projector) and (flags["tumble_rate"] or flags["rotational_diffusivity"]):
        flags["speed"] = flags["speed"] or apparatus.max_speed
    with staged(out, overwrite, resumes_from=_CHECKPOINT) as stage:
        target, particle, _ = inputs.setting_from(flags, check_designable)
        write_settings(stage, particle)
        if (stage / _CHECKPOINT).exists():
            click.echo(f"Resuming from {stage / _CHECKPOINT}")
        start = start_from(flags, check_designable)
        keywords = {name: flags[name] for name in ("walls", "T", "drag", "temperature")}
        keywords |= {
            "box": pairs("box", flags["box"]),
            "start": "uniform" if start is None else start,
            "checkpoint": stage / _CHECKPOINT,
        }
        key = jax.random.key(flags["seed"])
        protocol = aj.design(key, target, particle, apparatus, **keywords, progress=shows_progress())
        aj.save(stage / "protocol.aj", protocol)
        design_figure(key, protocol).savefig(stage / "design.png")  # type: ignore[arg-type]
    click.echo(f"Designed over T = {protocol.T:.4g}. " + _ACCURACY.format(**protocol.accuracy))
    if "work" in protocol.accuracy:
        unit = "kT" if flags["drag"] else "times the drag. For kT, give --drag and --temperature"
        click.echo(f"Mean work on a particle: {protocol.accuracy['work']:.4g} {unit}.")
    click.echo(f"Next: activejax export --method {out / 'protocol.aj'}")


def _apparatus_from(flags: Given) -> Apparatus:
    if missing := [name for name in ("box", "pixel-size", "frame-rate") if flags[name.replace("-", "_")] is None]:
        raise ValueError(f"Describe the chamber and the apparatus: --{', --'.join(missing)} must be given.")
    speeds, shared = (flags["min_speed"], flags["max_speed"]), (flags["pixel_size"], flags["frame_rate"])
    if flags["max_drift"] is not None and speeds == (None, None) and flags["lag"] is None:
        return aj.Tweezers(flags["max_drift"], *shared, flags["blur"])
    if flags["max_drift"] is None and None not in speeds:
        return aj.Projector(*speeds, *shared, flags["lag"] or 0.0, flags["blur"])
    raise ValueError("Give either --max-drift for tweezers, or --min-speed and --max-speed for a projector.")
