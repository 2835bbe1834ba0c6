"""Real tables, beside a Gaussian copula like SDV's: python -m benchmarks.tables [penguins.csv]

Each figure is the mean over three splits, with 30% of the rows held out.
"""

import contextlib
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import spatial, stats
from sklearn import datasets
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import cross_val_score

import activejax as aj

N = 2000


def copula(rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Empirical marginals, with ties broken at random. A column with many values is interpolated between them."""
    ranks = np.transpose([np.argsort(np.lexsort((generator.uniform(size=len(rows)), column))) for column in rows.T])
    correlation = np.corrcoef(stats.norm.ppf((ranks + 0.5) / len(rows)).T)
    levels = stats.norm.cdf(generator.multivariate_normal(0 * rows[0], correlation, N))
    methods = ["inverted_cdf" if (column == column.round()).all() else "linear" for column in rows.T]
    return np.transpose(
        [np.quantile(column, u, method=how) for column, u, how in zip(rows.T, levels.T, methods, strict=True)]
    )


def figures(made: np.ndarray, kept: np.ndarray, held: np.ndarray) -> list[float]:
    """A near copy is nearer to a training row than 95% of held-out rows are."""
    marginal = stats.ks_2samp(made, held).statistic.mean()
    pairwise = np.abs(np.corrcoef(made.T) - np.corrcoef(held.T))[np.triu_indices(held.shape[1], 1)].mean()
    judge, labels = ExtraTreesClassifier(100, random_state=0), np.repeat([0, 1], len(held))
    parts = np.split(made[: 4 * len(held)], 4)
    auc = np.mean([cross_val_score(judge, np.vstack([part, held]), labels, scoring="roc_auc").mean() for part in parts])
    ours, theirs = (spatial.KDTree(kept / kept.std(0)).query(rows / kept.std(0))[0] for rows in (made, held))
    return [marginal, pairwise, auc, np.mean(ours < np.quantile(theirs, 0.05))]


def coded(table: pd.DataFrame, like: pd.DataFrame) -> np.ndarray:
    return np.transpose(
        [
            table[name] if like[name].dtype.kind in "if" else np.searchsorted(np.unique(like[name]), table[name])
            for name in like
        ]
    ).astype(float)


if __name__ == "__main__":
    warnings.simplefilter("ignore", aj.ActivejaxWarning)
    tables = {path: pd.read_csv(path).dropna() for path in sys.argv[1:]}
    tables |= {
        "wine": datasets.load_wine(as_frame=True).frame,
        "diabetes": datasets.load_diabetes(as_frame=True, scaled=False).frame,
    }
    for name, table in tables.items():
        found = {"activejax": [], "copula": []}
        for seed in range(3):
            kept = table.sample(frac=0.7, random_state=seed)
            rows, held = coded(kept, table), coded(table.drop(kept.index).sample(frac=1, random_state=seed), table)
            with contextlib.redirect_stdout(None):
                model = aj.train(jax.random.key(seed), kept, kinds="all")
            made = pd.DataFrame(aj.sample(jax.random.key(seed), model, aj.AOUP(1.0), N, method="driven").table)
            found["activejax"].append(figures(coded(made, table), rows, held))
            found["copula"].append(figures(copula(rows, np.random.default_rng(seed)), rows, held))
        for method, each in found.items():
            print(
                "{}, {}: KS {:.3f}, correlations {:.3f}, AUC {:.3f}, near copies {:.1%}".format(
                    name, method, *np.mean(each, axis=0)
                ),
                flush=True,
            )
