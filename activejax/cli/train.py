"""`activejax train`."""

import math
from pathlib import Path
from typing import Any

import click
import jax

import activejax as aj
from activejax.cli import inputs, options
from activejax.cli.config import config_option, write_settings
from activejax.cli.output import shows_progress, staged

_CHECKPOINT = "checkpoint.aj"


@click.command("train")
@click.argument("data")
@config_option
@options.table_options
@click.option("--network", type=click.Choice(["mlp", "energy", "conv"]), default="mlp", help="energy has a potential.")
@click.option("--image-shape", help="Take each row as an image, as in 8,8 or 32,32,3.")
@click.option("--steps", type=int, help="Optimiser steps.  [default: chosen from the data]")
@click.option("--batch-size", type=int, help="Noisy points in a step.  [default: 512; 128 for conv]")
@click.option("--equalise/--no-equalise", default=True, help="Rescale columns whose spreads differ severalfold.")
@options.seed_option
@options.output_options("train")
def command(out: Path, overwrite: bool, **flags: Any) -> None:
    with staged(out, overwrite, resumes_from=_CHECKPOINT) as stage:
        data: Any = inputs.table_from(flags["data"], flags)
        click.echo(f"Read {len(data.values):,} rows of {len(data.columns)} columns: {', '.join(data.columns[:12])}")
        if flags["image_shape"]:
            data = data.values.reshape(len(data.values), *_image_shape(flags["image_shape"], len(data.columns)))
        write_settings(stage / "settings.toml", out)
        keywords = {name: flags[name] for name in ("network", "steps", "batch_size", "equalise")}
        checkpoint = stage / _CHECKPOINT
        if checkpoint.exists():
            click.echo(f"Resuming from {checkpoint}")
        model = aj.train(
            jax.random.key(flags["seed"]), data, **keywords, checkpoint=checkpoint, progress=shows_progress()
        )
        aj.save(stage / "model.aj", model)
        aj.plots.losses(model).savefig(stage / "loss.png")
    click.echo(f"Next: activejax sample --target {out / 'model.aj'}")


def _image_shape(text: str, columns: int) -> list[int]:
    sizes = [int(size) if size.strip().isdecimal() else 0 for size in text.split(",")]
    if len(sizes) not in (2, 3) or math.prod(sizes) != columns:
        raise ValueError(f"--image-shape takes height,width or height,width,channels, with a product of {columns}.")
    return sizes
