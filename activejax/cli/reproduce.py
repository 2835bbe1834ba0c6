"""`activejax reproduce`."""

from pathlib import Path

import click
import tomli_w

from activejax.cli import options
from activejax.cli.config import FORMAT_VERSION, read_config
from activejax.cli.output import shows_progress, staged
from activejax.reproduction import figure, figure_data, measurements


@click.command("reproduce", cls=options.Command)
@options.run("--config", default="figure1", help="A TOML file, or the name of a bundled one.")
@options.run("--quick", is_flag=True, help="Fewer particles, methods and values of τ: --config figure1-quick.")
@options.run("--seed", type=click.IntRange(0, 2**31 - 1), help="Overrides the config's seed.")
@options.output_options("reproduce")
def command(config: str, quick: bool, seed: int | None, out: Path, overwrite: bool) -> None:
    if quick and config != "figure1":
        raise ValueError("--quick chooses a config itself. Leave out one of --quick and --config.")
    values = read_config("figure1-quick" if quick else config)[0]
    if seed is not None:
        values["seed"] = seed
    settings = measurements.settings_from(read_config("figure1")[0], values)
    with staged(out, overwrite, resumes_from="part-*.aj") as stage:
        numbers = measurements.measure(settings, stage, shows_progress())
        figure.draw(settings, numbers).savefig(stage / "figure1.png", dpi=110)
        figure_data.write_table(stage / "figure1.csv", settings, numbers)
        (stage / "settings.toml").write_text(tomli_w.dumps({"format_version": FORMAT_VERSION, **vars(settings)}))
