"""Tables with counts, flags, zeros, labels and few rows."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, stats

import activejax as aj
from activejax.base.pytree import as_arrays
from activejax.sources.learning import data, memorising
from activejax.sources.learning.quantile_maps import kinds_map
from tests.conftest import KEY, quietly

N = 8192


def sampled(model):
    return aj.sample(KEY, model, aj.AOUP(1.0), N, method="driven")


def test_columns_keep_their_kind(capsys):
    generator, n = np.random.default_rng(0), 3000
    income = generator.lognormal(10, 1, n)
    claims = np.where(generator.uniform(size=n) < 0.7, 0, generator.gamma(2, 50, n))
    rows = np.column_stack([income, claims, generator.poisson(3, n), generator.integers(2007, 2010, n), income > 3e4])
    model, said = quietly(aj.train, KEY, rows, steps=600), capsys.readouterr().err
    assert f"0: positive; 1: positive, or 0 in {np.mean(claims == 0):.0%}; 2: integer; 3: integer; 4: flag" in said
    x = np.asarray(sampled(model).positions)
    assert x.min() == 0 < x[:, 0].min() and (x[:, 2:] == x[:, 2:].round()).all()
    assert set(x[:, 3]) == {2007, 2008, 2009} and set(x[:, 4]) == {0, 1}
    assert np.mean(x[:, 1] == 0) == pytest.approx(np.mean(claims == 0), abs=0.025)
    assert stats.ks_2samp(x, rows).statistic.max() < 0.035
    assert np.mean((x[:, 0] > 3e4) == x[:, 4]) > 0.87  # chance: 0.75


def test_point_masses_keep_their_shares_and_a_likelihood():
    """A capped amount, two levels that are not whole, and a mass amid a density. The map alone must make these."""
    generator, n = np.random.default_rng(0), 4000
    capped, levels = generator.lognormal(1, 2, n).clip(max=50.1), generator.choice([-0.045, 0.051], n, p=[0.3, 0.7])
    rows = np.column_stack([capped, levels, np.where(generator.uniform(size=n) < 0.25, 7.7, generator.normal(7, 1, n))])
    kinds = kinds_map(rows, ["auto"] * 3, None, may_part=True)
    mean, width = kinds.gaussian[..., None]
    x = np.float32(as_arrays(kinds).outward(as_arrays(generator.normal(mean, width, (3, 10 * n))))[0]).T
    assert stats.ks_2samp(x, np.float32(rows)).statistic.max() < 0.02 and x[:, 0].min() > 0
    places, gains = kinds.dequantised(rows.T, generator)
    np.testing.assert_allclose(kinds.outward(places)[0], rows.T, rtol=1e-6)
    densities = np.where(capped < 50.1, stats.lognorm.logpdf(capped, 2, 0, np.e), np.log(np.mean(capped == 50.1)))
    densities += np.where(rows[:, 2] == 7.7, np.log(0.25), np.log(0.75) + stats.norm.logpdf(rows[:, 2], 7))
    found = np.mean(gains + stats.norm.logpdf(places, mean, width).sum(axis=0))
    assert found == pytest.approx(densities.mean() - stats.entropy([0.3, 0.7]), abs=0.03)
    assert (
        kinds_map(generator.normal(9, 1, (4, 3)).repeat(9, 0), ["auto"] * 3, None, True) is None
    )  # copies are no masses


def test_the_likelihood_of_counts_is_that_of_a_probability():
    counts = np.random.default_rng(0).poisson(3, 3000)
    model = aj.train(KEY, counts, steps=200)
    found = np.asarray(aj.log_likelihood(KEY, model, np.repeat([-1.0, *range(16)], 64))).reshape(17, 64).mean(axis=1)
    assert found[0] == -np.inf and np.isfinite(found[1:]).all() and 0.95 < np.exp(found).sum() < 1.01
    np.testing.assert_allclose(found[1:8], stats.poisson.logpmf(range(7), 3), atol=0.15)


@pytest.mark.parametrize("repeats", [1, 5])
def test_few_rows_are_not_memorised(repeats):
    generator = np.random.default_rng(repeats)
    mixing = np.eye(10) + 0.3 * (repeats == 1) * generator.normal(size=(10, 10))
    rows, fresh = generator.normal(size=(60, 10)) @ mixing, generator.normal(size=(512, 10)) @ mixing
    model = quietly(aj.train, KEY, np.repeat(rows, repeats, axis=0))
    fitted = stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T)).logpdf(fresh).mean()
    assert aj.log_likelihood(KEY, model, fresh).mean() > fitted - 1
    assert model.held_out_log_likelihood == pytest.approx(fitted, abs=2.5)
    ours, theirs = (spatial.KDTree(rows).query(x)[0] for x in (sampled(model).positions, fresh))
    assert np.mean(ours < np.quantile(theirs, 0.05)) < 0.1


def test_copies_are_told_from_chance_and_from_new_rows():
    generator = np.random.default_rng(0)
    rows, fresh = generator.normal(size=(2, 60, 5))
    assert len(set(data.prepare(np.repeat(rows, 5, axis=0), True).originals())) == 60
    assert len(set(data.prepare(generator.poisson(3, (900, 2)), True).originals())) > 890
    memorising.warn_of_copies(generator.normal(size=(500, 5)), fresh[:10], rows)
    with pytest.warns(aj.ActivejaxWarning, match="memorising"):
        memorising.warn_of_copies(np.tile(rows, (8, 1)) + 0.1 * generator.normal(size=(480, 5)), fresh[:10], rows)


def pets(path, separator=",", encoding="utf-8", pad=""):
    generator = np.random.default_rng(0)
    kinds = generator.choice(["=1+1", "chat, tigré", "dog"], 300)
    with open(path, "w", encoding=encoding, newline="") as file:
        rows = [(pad + kind + pad, f"{10 * len(kind) + generator.normal():.2f}") for kind in kinds]
        csv.writer(file, delimiter=separator).writerows([("kind", "mass"), *rows])
    return path


def test_text_is_named_and_learned_on_request(command):
    with pytest.warns(aj.ActivejaxWarning, match=r"text columns \['kind'\] were left out.*--kinds all"):
        assert data.prepare(aj.read_samples(pets("pets.csv")), True, kinds="auto").columns == ("mass",)
    status, text = command("train pets.csv --kinds kind=category --steps 600 --out model")
    assert status == 0 and "kind: category" in text
    assert command("sample --target model/model.aj -n 500 --method driven --out out")[0] == 0
    assert set(pd.read_csv("out/samples.csv")["kind"]) == {"'=1+1", "chat, tigré", "dog"}
    assert set(aj.read_samples("out/samples.csv").text.columns["kind"]) == {"=1+1", "chat, tigré", "dog"}
    result = sampled(aj.load("model/model.aj"))
    aj.save("result.aj", result)
    table = aj.load("result.aj").table
    assert set(np.asarray(result.positions[:, 0])) == {0, 1, 2}
    assert np.mean(np.abs(table["mass"] - 10 * np.char.str_len(table["kind"])) < 5) > 0.85


def test_labels_do_not_depend_on_how_a_table_was_saved(tmp_path):
    forms = [{}, {"separator": ";", "encoding": "utf-16"}, {"separator": "\t", "encoding": "cp1252", "pad": "\u00a0 "}]
    tables = [quietly(aj.read_samples, pets(Path(tmp_path, "a.csv"), **form)) for form in forms]
    header, _, rows = pets(tmp_path / "a.csv").read_text("utf-8").partition("\n")
    (tmp_path / "a.csv").write_text(f"{header}\n,kg\n" + rows.replace("é", "e\u0301", 5), "utf-8")  # with units
    tables += [aj.read_samples(tmp_path / "a.csv"), pd.read_csv(pets(tmp_path / "a.csv"))]
    for made in (quietly(data.prepare, table, True, kinds="all") for table in tables):
        assert made.labels == {0: ["=1+1", "chat, tigré", "dog"]} and made.columns == ("kind", "mass")
    tables[-1].loc[0, "kind"] = "Dog"
    with pytest.warns(aj.ActivejaxWarning, match=r"differ only in case or form: \['Dog', 'dog'\]"):
        data.prepare(tables[-1], False, kinds="all")
    for kinds, words in (
        ({"mass": "integer"}, "not all integer"),
        ({"kind": "real"}, "holds text"),
        ({"mas": "real"}, "Did you mean"),
        ("none", "kinds"),
    ):
        with pytest.raises(ValueError, match=words):
            quietly(data.prepare, tables[0], True, kinds=kinds)
