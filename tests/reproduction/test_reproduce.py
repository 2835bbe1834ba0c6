from pathlib import Path

import pandas as pd

from tests.cli.test_command import raising


def test_reproduce_resumes(command, monkeypatch):
    Path("tiny.toml").write_text(
        'n = 100\ntau = 0.2\nrepeats = 2\nf1_taus = [1.0]\nf1_methods = ["fox"]\n'
        'tv_n = 2000\ntv_taus = [0.1]\ntv_methods = ["shifted"]'
    )
    with monkeypatch.context() as patch:
        patch.setattr("activejax.reproduction.measurements._tv", raising(KeyboardInterrupt()))
        assert command("reproduce --config tiny.toml --out out")[0] == 130
    monkeypatch.setattr("activejax.reproduction.measurements._cloud", raising(AssertionError("done again")))
    assert command("reproduce --config tiny.toml --out out")[0] == 0
    table = pd.read_csv("out/figure1.csv").set_index(["panel", "method"]).sort_index().value
    assert (
        table["c", "fox"].item() < table["c", "exact"].item()
        and table["d", "shifted"].item() < 1.3 * table["d", "exact"].item()
    )
