"""`activejax sample`."""

from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import activejax as aj
from activejax import _checks, sampling
from activejax._pytree import replace
from activejax.cli import inputs
from activejax.cli.config import config_option, write_settings
from activejax.cli.output import output_options, shows_progress, staged
from activejax.cli.painter import painter
from activejax.files.writing import write_positions
from activejax.rendering import scenes
from activejax.targets.fitted import Fitted

_PICTURED = 4096
_HELD_AT_ONCE = 200_000  # coordinates; larger runs go to disk as they are made


@click.command("sample")
@config_option
@inputs.target_options
@inputs.particle_options
@inputs.method_option
@inputs.count_option
@click.option("--steps", type=int, help="The number of time steps.  [default: chosen from the target]")
@inputs.duration_option
@click.option("--schedule", type=click.Choice(["auto", "paper"]), default="auto", help="The time grid and the start.")
@inputs.seed_option
@inputs.format_option
@click.option("--animate", is_flag=True, help="Also write a GIF of the cloud in its potential (2-D).")
@click.option(
    "--tracks",
    type=click.IntRange(2, 100_000),
    help="Also write this many evenly timed frames of every trajectory.",
)
@output_options("sample")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    n, key = _checks.count("n", flags["n"]), jax.random.key(flags["seed"])
    with staged(out, overwrite, resumable=("*.part", "*.part.json")) as stage, painter() as paint:
        target, particle, method = inputs.setting_from(flags)
        if flags["animate"] and target.dim != 2:
            raise ValueError(f"--animate needs a 2-D target, and this one has dimension {target.dim}. Leave it out.")
        options = {"method": method, **{name: flags[name] for name in ("steps", "T", "schedule")}}
        job = sampling.prepare(key, target, particle, **options)
        steps = len(job.plan.time_left) - 1

        def run(count: int, snapshots: sampling.Snapshots, progress: bool) -> aj.Result:
            plan, recorded = sampling.with_snapshots(job.plan, snapshots)
            return sampling.run(replace(job, plan=plan, recorded=recorded), count, target.columns, None, progress)

        path, few = stage / f"samples.{flags['format']}", min(5, steps + 1)
        if flags["tracks"]:
            times = np.linspace(0, float(job.plan.time_left[0]), flags["tracks"])
            shown = run(n, times, shows_progress())
            aj.write_tracks(stage / "tracks.csv", shown)
            lost = write_positions(path, shown)
        elif n * target.dim <= _HELD_AT_ONCE:
            shown = run(n, few, shows_progress())
            lost = write_positions(path, shown)
        else:
            lost = aj.sample_to_file(path, key, target, particle, n, **options, progress=shows_progress())
            shown = run(min(n, _PICTURED), few, False)
        paint(scenes.of_snapshots(shown, target), stage / "snapshots.png")
        if flags["animate"]:
            aj.plots.animate(
                stage / "animation.gif",
                run(min(n, 2000), min(40, steps + 1), False),
                target,
                particle,
                method,
            )
        if isinstance(target, Fitted):  # minutes of work, which --target can take up again
            aj.save(stage / "target.aj", target)
            click.echo("Diagnostics: " + ", ".join(f"{name} {value:.3g}" for name, value in target.diagnostics.items()))
        write_settings(stage / "settings.toml", out, **inputs.particle_settings(particle), steps=steps)
        click.echo(f"Sampled {n:,} particles, {particle}, with {job.method.name} in {steps:,} steps: {lost:,} lost.")
