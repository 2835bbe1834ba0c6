"""`activejax sample`."""

import warnings
from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.base import checks
from activejax.cli import inputs, options
from activejax.cli.config import config_option, write_settings
from activejax.cli.output import shows_progress, staged
from activejax.cli.painter import painter
from activejax.densities.fitted import Fitted
from activejax.drawing import scenes
from activejax.engine import sampling
from activejax.engine.streaming import run_to_file
from activejax.laws.driven import Driven
from activejax.laws.schedule import MAX_STEPS, SCHEDULES
from activejax.storage.points import write_positions

_PANELS = 5
_PICTURED, _ANIMATED = 4096, 2000  # particles
_HELD_AT_ONCE = 200_000  # coordinates; larger runs go to disk as they are made


@click.command("sample", cls=options.Command)
@config_option
@options.target_options
@options.particle_options
@options.method_options("auto")
@options.count_option
@options.section(
    "Run",
    click.option(
        "--steps",
        type=click.IntRange(1, MAX_STEPS),
        help="The number of time steps.  [default: chosen from the target]",
    ),
)
@options.duration_option
@options.section(
    "Run", click.option("--schedule", type=click.Choice(SCHEDULES), default="auto", help="The time grid and the start.")
)
@options.seed_option
@options.section(
    "Run",
    click.option("--chunk-size", type=int, help="Particles simulated at once.  [default: what is quick and fits]"),
)
@options.format_option
@options.section(
    "Output", click.option("--animate", is_flag=True, help="Also write a GIF of the cloud in its potential (2-D).")
)
@options.tracks_options
@options.output_options("sample")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    n, key = checks.count("n", flags["n"]), jax.random.key(flags["seed"])

    def check_dim(dim: int) -> None:
        if flags["animate"] and dim != 2:
            raise ValueError(f"--animate needs a 2-D target, and this one has dimension {dim}. Leave it out.")

    with staged(out, overwrite) as stage, painter() as paint:
        target, particle, method = inputs.setting_from(flags, check_dim)
        check_dim(target.dim)
        path = stage / f"samples.{flags['format']}"
        is_held = flags["tracks"] or n * target.dim <= _HELD_AT_ONCE
        job = sampling.prepare(
            key, target, particle, method, flags["steps"], flags["T"], flags["schedule"], None, flags["drive"]
        )
        steps = len(job.plan.time_left) - 1
        if isinstance(target, Fitted):  # which --target can take up again
            if getattr(target._layout, "finish", None) is None:
                aj.save(stage / "target.aj", target)
            click.echo(f"Target: {target}".replace("<", "").replace(">", ""))
            click.echo("Diagnostics: " + ", ".join(f"{name} {value:.3g}" for name, value in target.diagnostics.items()))
        ran: dict[str, Any] = {
            "steps": steps,
            "method": job.method.name if isinstance(method, str) else flags["method"],
        }
        ran["drive"] = float(job.method.drive) if isinstance(job.method, Driven) else None
        write_settings(stage / "settings.toml", out, **inputs.particle_settings(particle), **ran)

        def run(count: int, snapshots: sampling.Snapshots, progress: bool = False) -> aj.Result:
            return sampling.run(sampling.with_snapshots(job, snapshots), count, flags["chunk_size"], progress)

        def preview(count: int, snapshots: int) -> aj.Result:
            with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):  # the full run warns
                return run(min(n, count), min(snapshots, steps + 1))

        if flags["animate"]:
            aj.plots.animate(stage / "animation.gif", preview(_ANIMATED, 40), target, particle, method)
        if is_held:
            if flags["tracks"]:
                result = run(n, sampling.even_times(job, flags["tracks"]), shows_progress())
                aj.write_tracks(stage / f"tracks.{flags['tracks_format']}", result)
            else:
                result = run(n, min(_PANELS, steps + 1), shows_progress())
            lost = write_positions(path, result.positions, result.lost, result.columns, result._labels)
            paint(scenes.of_snapshots(result, target), stage / "snapshots.png")
        else:  # the long part goes last, so that no later failure can cost it
            result = preview(_PICTURED, _PANELS)
            paint(scenes.of_snapshots(result, target), stage / "snapshots.png")
            lost = run_to_file(job, path, n, flags["chunk_size"], shows_progress())
    click.echo(f"Sampled {n:,} particles, {particle}, with {job.method.name} in {steps:,} steps: {lost:,} lost.")
    if result.drive is not None:
        click.echo(
            f"Drive {float(result.drive):.3g}. "
            f"The greatest r.m.s. force is {float(result.force_over_thrust):.3g} times the swimmer's thrust."
        )
