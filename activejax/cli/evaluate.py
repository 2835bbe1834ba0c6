"""`activejax evaluate`."""

import json
import warnings
from typing import Any

import click
import numpy as np

import activejax as aj
from activejax.base.shapes import Points
from activejax.cli import inputs, options
from activejax.cli.config import Given
from activejax.cli.named_targets import target_from
from activejax.densities.target import Target
from activejax.judging.point_sets import PointSet


@options.command("evaluate")
@click.argument("generated")
@click.argument("reference", required=False)
@options.target_options
@options.table_options
@options.text_options
@options.output("--cell", type=float, help="The side of the total variation's cells.  [default: about 50 points each]")
@options.seed_option
@options.output("--json", is_flag=True, help="Print the figures as JSON.")
def command(**flags: Any) -> None:
    if (flags["reference"] is None) == (flags["target"] is None):
        raise ValueError("Give one thing to compare with: a second file, or --target.")
    generated, names = _generated(flags)
    if flags["target"] is not None:
        reference: Points | Target = target_from(flags)
    elif flags["reference"].endswith(".aj"):
        loaded = aj.load(flags["reference"])
        reference = getattr(loaded, "target", loaded)  # of a protocol
    else:
        table = inputs.table_from(flags["reference"], flags)
        shared = names is not None and len(set(names)) == len(names) and set(names) <= set(table.columns)
        # Columns are matched by name where they can be, so that order and extra columns do not matter.
        reference = table.values[:, [table.columns.index(name) for name in names or ()]] if shared else table.values
    figures = aj.metrics.compare(generated, reference, cell=flags["cell"], seed=flags["seed"])
    if flags["json"]:
        click.echo(json.dumps({name: figure._asdict() for name, figure in figures.items()}))
        return
    click.echo(f"{'':20}{'value':>11}{'floor':>11}")
    for name, figure in figures.items():
        click.echo(f"{name:20}{figure.value:11.4g}{figure.floor:11.4g}")


def _generated(flags: Given) -> tuple[Points, tuple[str, ...] | None]:
    """Rows with missing values are lost particles here, not rows to drop."""
    if flags["generated"].endswith(".aj"):
        result = aj.load(flags["generated"])
        if not isinstance(result, aj.Result):
            raise ValueError(f"{flags['generated']} holds no samples. Make some from it with activejax sample.")
        return result, result.columns
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped", aj.ActivejaxWarning)
        table = inputs.table_from(flags["generated"], {**flags, "where": ()} if flags["reference"] else flags)
    positions = np.pad(table.values, ((0, table.dropped), (0, 0)), constant_values=np.nan)
    return PointSet(positions, np.isnan(positions[:, 0])), table.columns
