"""`activejax sample`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.base import checks
from activejax.cli import inputs, options
from activejax.cli.config import Given, write_settings
from activejax.cli.output import shows_progress, staged
from activejax.densities.fitted import Fitted
from activejax.drawing.snapshots import comparison_figure
from activejax.engine.snapshots import Snapshots, even_times
from activejax.methods.choice import AUTO, METHODS
from activejax.planners.base import MAX_STEPS, SCHEDULES
from activejax.sampling.sampling import run_to_end
from activejax.sampling.simulation import Simulation
from activejax.sampling.streaming import run_to_file, write_positions

_PANELS = 5  # that stay readable side by side
_PICTURED, _ANIMATED = 4096, 2000  # particles
_HELD_AT_ONCE = 200_000  # coordinates; larger runs go to disk as they are made


@options.command("sample")
@options.target_options
@options.particle_options
@options.method_options("auto")
@options.count_option
@options.run(
    "--steps", type=click.IntRange(1, MAX_STEPS), help="The number of time steps.  [default: chosen from the target]"
)
@options.duration_option
@options.run("--schedule", type=click.Choice(SCHEDULES), default="auto", help="The time grid and the start.")
@options.seed_option
@options.run("--chunk-size", type=int, help="Particles simulated at once.  [default: what is quick and fits]")
@options.format_option
@options.output("--animate", is_flag=True, help="Also write a GIF of the cloud in its potential (2-D).")
@options.output("--against", type=click.Choice(list(METHODS)), help="Also run this law, and draw the two side by side.")
@options.tracks_options
@options.output_options("sample")
def command(out: Path, overwrite: bool, chunk_size: int | None, **flags: Any) -> None:
    n, key = checks.count("n", flags["n"]), jax.random.key(flags["seed"])

    def check_dim(dim: int) -> None:
        if flags["animate"] and dim != 2:
            raise ValueError(f"--animate needs a 2-D target, and this one has dimension {dim}. Leave it out.")

    with staged(out, overwrite) as stage:
        target, particle, method = inputs.setting_from(flags, check_dim)
        check_dim(target.dim)
        path = stage / f"samples.{flags['format']}"
        is_held = flags["tracks"] or n * target.dim <= _HELD_AT_ONCE
        planning = {name: flags[name] for name in ("steps", "T", "schedule", "drive")}
        planned = aj.simulation(target, particle, method, **planning, progress=shows_progress())
        steps = len(planned.times) - 1
        if isinstance(target, Fitted):  # which --target can take up again
            if not getattr(target.tree_layout, "needs_finish", False):
                aj.save(stage / "target.aj", target)
            click.echo(f"Target: {target}".replace("<", "").replace(">", ""))
            click.echo("Diagnostics: " + ", ".join(f"{name} {value:.3g}" for name, value in target.diagnostics.items()))
        ran: Given = {"steps": steps, "method": planned.method if isinstance(method, str) else flags["method"]}
        ran["drive"] = planned.drive if planned.method == "driven" or (planned.drive or 1) != 1 else None
        write_settings(stage, particle, **ran)

        def run(count: int, snapshots: Snapshots, progress: bool = False) -> aj.Result:
            return run_to_end(planned, key, count, snapshots, chunk_size, progress)

        def preview(count: int, snapshots: int) -> aj.Result:
            with checks.unwarned():  # the full run warns
                return run(min(n, count), min(snapshots, steps + 1))

        if flags["animate"]:
            aj.plots.animate(
                stage / "animation.gif",
                preview(_ANIMATED, 40),
                target,
                particle,
                planned if isinstance(method, str) else method,
            )
        if flags["tracks"]:
            result = run(n, even_times(planned.candidates[0], flags["tracks"]), shows_progress())
            aj.write_tracks(stage / f"tracks.{flags['tracks_format']}", result)
        else:
            result = run(n, min(_PANELS, steps + 1), shows_progress()) if is_held else preview(_PICTURED, _PANELS)
        aj.plots.snapshots(result, target).savefig(stage / "snapshots.png")
        effort = _effort(planned, result, key)
        if flags["against"]:
            with checks.unwarned():  # it is there to show how it fails
                other = aj.simulation(target, particle, flags["against"])
                other_result = run_to_end(other, key, len(result.lost))
            other_effort = _effort(other, other_result, key)
            titles = f"{other.method}\n{other_effort}", f"{planned.method}\n{effort}"
            figure = comparison_figure(list(zip(titles, (other_result, result), strict=True)), target)
            figure.suptitle(
                f"τ = {particle.tau:.3g}, D = {particle.D:.3g}. The lines hold 60% and 95% of the target."
                if target.dim == 2
                else ""
            )
            figure.savefig(stage / "comparison.png")
        # The long part goes last, so that no later failure can cost it.
        lost = (
            write_positions(path, result)
            if is_held
            else run_to_file(planned, key, path, n, chunk_size, shows_progress())
        )
    click.echo(f"Sampled {n:,} particles, {particle}, with {planned.method} in {steps:,} steps: {lost:,} lost.")
    if effort:
        click.echo(f"With {planned.method}: {effort}.")
    if flags["against"] and other_effort:
        click.echo(f"With {other.method}: {other_effort}. See {out / 'comparison.png'}.")
    if planned.method == "driven":
        click.echo(f"The drive is {planned.drive:.3g}: this law overpowers the swimmers.")
    elif method == AUTO and (planned.drive or 1) > 1:
        click.echo(f"The drive was raised to {planned.drive:.3g}, since the swimmers alone did not reach the target.")


def _effort(planned: Simulation, result: aj.Result, key: jax.Array) -> str:
    """Who did the work. It is empty for a method without a force."""
    if result.force_over_thrust is None:
        return ""
    return f"force {result.force_over_thrust:.3g} times the thrust, activity {planned.activity(key):.2f}"
