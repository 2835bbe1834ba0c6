"""`activejax transport`."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import activejax as aj
from activejax.base import checks
from activejax.cli import inputs, options
from activejax.cli.config import Given, write_settings
from activejax.cli.named_targets import is_picture_file, pairs, periodic_axes, start_from
from activejax.cli.output import shows_progress, staged
from activejax.densities.target import Target, check_fits_grid
from activejax.particles.equivalents import time_to_spread
from activejax.readers.pictures import read_pixels
from activejax.sources.ink import DEFAULT_WIDTH, ink_in

_ACCURACY = (
    "On {n:,.0f} fresh particles: total variation {total_variation:.4f}, and {held:.4f} when held for as long again "
    "(floor {floor:.4f})."
)
_TAU = 1.0  # of a swimmer that is not described
_SPREAD = 1 / 3  # of the chamber's side, by which free swimmers spread in the default T
_PICTURED, _ANIMATED = 5000, 2000  # particles
_HELD = 0.25  # of T, for which the pictures go on
_chamber = options.section("Chamber")


@options.command("transport")
@options.target_options
@options.particle_options
@_chamber("--start", default="uniform", help="uniform, a table of positions, or anything that --target takes.")
@_chamber("--obstacles", help="A picture over the box. Its rarer shade is solid, or that of --ink.")
@_chamber("--box", help="As low:high for each axis: --box=-9:9,-9:9  [default: what the pictures cover]")
@_chamber("--flow", help="A steady drift, as of gravity, with commas between its components: --flow=0,-0.1")
@options.run("--T", "T", type=float, help="The duration.  [default: a gentle one, or the soonest with --max-drift]")
@options.run("--max-drift", type=float, help="The greatest force over the drag.")
@options.seed_option
@options.output_options("transport")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    if not any(flags[name] for name in ("tau", "speed", "tumble_rate", "rotational_diffusivity")):
        flags["tau"] = None if Path(flags["particle"] or "").suffix else _TAU
    with staged(out, overwrite) as stage:
        # --periodic is the chamber's here, and a target that is no picture or function has no say in it.
        has_edges = is_picture_file(flags["target"] or "") or ".py:" in (flags["target"] or "")
        target, particle, _ = inputs.setting_from(flags | ({} if has_edges else {"periodic": None}), _check_dim)
        _check_dim(target.dim)
        chamber, T, key = _chamber_from(flags, target), flags["T"], jax.random.key(flags["seed"])
        if T is None and flags["max_drift"] is None:
            if chamber is None:
                raise ValueError("In open space, give the duration as --T, or give --max-drift.")
            side = float(np.max(chamber.high - chamber.low))
            T = float(time_to_spread(particle.made_ready(target.dim), (_SPREAD * side) ** 2))
        write_settings(stage, particle)
        limits = {"chamber": chamber, "max_drift": flags["max_drift"], "progress": shows_progress()}
        protocol = aj.transport(key, start_from(flags, _check_dim), target, particle, T, **limits)
        aj.save(stage / "protocol.aj", protocol)

        def run(n: int, times: np.ndarray) -> aj.Result:
            with checks.unwarned():  # the plan has warned
                return aj.sample(key, None, particle, n, method=protocol, T=times[-1], snapshots=times)

        sheet = run(_PICTURED, protocol.T * np.linspace(0, 1 + _HELD, 6))
        aj.plots.snapshots(sheet, target).savefig(stage / "snapshots.png")
        if target.dim == 2:
            film = run(_ANIMATED, protocol.T * np.linspace(0, 1 + _HELD, 41))
            aj.plots.animate(stage / "animation.gif", film, None, particle, protocol)
    click.echo(f"Planned over T = {protocol.T:.4g}, with a force of {sheet.force_over_thrust:.3g} times the thrust.")
    click.echo(_ACCURACY.format(**protocol.accuracy))
    click.echo(f"Next: activejax export --method {out / 'protocol.aj'}")


def _check_dim(dim: int) -> None:
    check_fits_grid(dim, "Transport")


def _chamber_from(flags: Given, target: Target) -> aj.Chamber | None:
    pictures = [flags[name] for name in ("obstacles", "target", "start") if is_picture_file(flags[name] or "")]
    if flags["obstacles"] is not None and (flags["obstacles"] not in pictures or target.dim != 2):
        raise ValueError("--obstacles takes a picture such as a PNG, for a 2-D target.")
    if (box := pairs("box", flags["box"])) is None and pictures:
        shapes = [read_pixels(path).shape for path in pictures[: 1 if flags["obstacles"] else None]]
        sides = (flags["width"] or DEFAULT_WIDTH) * np.array([1, max(shape[0] / shape[1] for shape in shapes)])
        box = np.outer(sides, [-0.5, 0.5]).tolist()
    if box is None:
        if flags["start"] == "uniform" or flags["flow"] or flags["periodic"]:
            raise ValueError("Describe the chamber, as in --box=-9:9,-9:9.")
        return None
    solid = None if flags["obstacles"] is None else _solid(flags["obstacles"], flags["ink"] or "auto")
    velocity = _velocity(flags["flow"], len(box))
    return aj.Chamber(
        box, periodic_axes(flags["periodic"]) or False, solid, None if velocity is None else lambda x: velocity
    )


def _solid(path: str, ink: str) -> np.ndarray:
    """The border of a maze is ink, so that cannot tell. Unless the user says, the rarer shade is solid."""
    amounts = ink_in(read_pixels(path), ink)
    solid = amounts > amounts.max() / 2
    return ~solid if ink == "auto" and solid.mean() > 0.5 else solid


def _velocity(text: str | None, dim: int) -> list[float] | None:
    try:
        velocity = None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        velocity = []
    if velocity is not None and len(velocity) != dim:
        raise ValueError(f"--flow takes {dim} numbers with commas between, not {text!r}.")
    return velocity
