"""`activejax train`."""

from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.base import checks
from activejax.cli import options
from activejax.cli.config import write_settings
from activejax.cli.output import shows_progress, staged
from activejax.cli.training_data import examples_from, kinds_from
from activejax.densities.learned import Learned
from activejax.planners.noise_path import suitable_tau
from activejax.storage.files import replacing

_CHECKPOINT = "checkpoint.aj"
_training = options.section("Training")


@options.command("train")
@click.argument("data")
@options.table_options
@options.text_options
@options.data("--weights", help="The column that holds each row's weight. For images, a file of them.")
@options.data("--condition", help="The column of labels, or columns of amounts. For images, a file of them.")
@options.data(
    "--kinds",
    default="auto",
    help="auto keeps counts and positive amounts so; all also learns text; real; or pairs: sex=category.",
)
@options.data("--missing", type=click.Choice(["drop", "learn"]), default="drop", help="Rows with a blank.")
@_training(
    "--network",
    type=click.Choice(["mlp", "energy", "conv", "unet"]),
    default="mlp",
    help="energy has a potential. Pictures and stacks of them get unet, unless this is given.",
)
@options.data("--image-shape", help="Take each row as an image, as in 8,8 or 32,32,3.")
@_training("--steps", type=click.IntRange(1), help="Optimiser steps.  [default: chosen from the data]")
@_training("--batch-size", type=int, help="Noisy points in a step.  [default: 512; 128 for conv; 64 for unet]")
@options.data("--equalise/--no-equalise", default=True, help="Rescale columns whose spreads differ severalfold.")
@options.seed_option
@options.output_options("train")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    from activejax.sources.learning import fitting, loop, training  # Flax takes seconds to load, and --help needs none

    with staged(out, overwrite, resumes_from=_CHECKPOINT) as stage:
        examples, network = examples_from(flags), flags["network"]
        click.echo(f"Read {examples.summary}")
        source = click.get_current_context().get_parameter_source("network")
        network = "unet" if examples.is_stack and source is click.core.ParameterSource.DEFAULT else network
        checkpoint, sheet = stage / _CHECKPOINT, stage / "samples.png"
        asked = kinds_from(flags["kinds"]), "learn" if flags["missing"] == "learn" else "refuse"
        prepared = training.prepared(*examples[:3], *asked, flags["equalise"], network, checkpoint)
        if prepared.conditions is not None:
            labels = prepared.conditions.labels
            click.echo("Conditions: " + ("amounts" if labels is None else "the labels " + ", ".join(labels[:30])))
        write_settings(stage, network=network)
        if checkpoint.exists():
            click.echo(f"Resuming from {checkpoint}")

        def show(model: Learned) -> None:
            if model.image_shape is not None:
                if not sheet.exists():
                    click.echo(f"Samples are drawn at each checkpoint, in {sheet}")
                _draw_sheet(sheet, model)

        schedule = loop.Schedule(None, flags["steps"], flags["batch_size"])
        watching = loop.Watching(checkpoint, shows_progress(), on_checkpoint=show)
        model = fitting.fit(jax.random.key(flags["seed"]), prepared, network, schedule, watching)
        aj.save(stage / "model.aj", model)
        aj.plots.losses(model).savefig(stage / "loss.png")
        show(model)
    click.echo(f"Held-out log-likelihood: {model.held_out_log_likelihood:.4g} nats a row.")
    click.echo(f"Next: activejax sample --target {out / 'model.aj'}" + " -n 96" * (model.image_shape is not None))


def _draw_sheet(path: Path, model: Learned) -> None:
    with checks.unwarned():  # an early model may lose some
        particle = aj.AOUP(suitable_tau(model, 1) / 100)
        result = aj.sample(jax.random.key(0), model, particle, 16, method="reverse-sde", steps=32)
    with replacing(path) as temporary:
        aj.plots.snapshots(result, model).savefig(temporary)
