"""Conditional U-Nets: python -m benchmarks.images [digits|fashion|laws]

Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research; MIT licence) comes from Debian's dataset-fashion-mnist.
`laws` needs the model that `fashion` saves. The Fréchet distance is in the features of our own classifier: not FID.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import linalg
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

import activejax as aj
from activejax.readers.images import read_arrays

KEY, MODEL = jax.random.key(0), Path("runs/benchmarks/fashion.aj")
FOLDER = "/usr/share/datasets/fashion-mnist"


def trained(images: np.ndarray, labels: np.ndarray, **options) -> aj.Target:
    start = time.perf_counter()
    model = aj.train(KEY, images, conditions=labels, network="unet", **options)
    print(f"{model.losses[-1, 0]:.0f} steps in {time.perf_counter() - start:.0f} s", flush=True)
    return model


def by_class(model: aj.Target, each: int, tau: float, method: str = "auto") -> tuple[np.ndarray, np.ndarray]:
    results = [
        aj.sample(jax.random.key(label), model.given(label), aj.AOUP(tau), each, method=method) for label in range(10)
    ]
    return np.concatenate([run.positions for run in results]), np.concatenate([run.lost for run in results])


def digits() -> None:
    images, labels = load_digits(return_X_y=True)
    model, judge = trained(images.reshape(-1, 8, 8), labels), SVC().fit(images, labels)
    for tau, method in ((0.01, "shifted"), (5, "driven")):
        share = np.mean(judge.predict(by_class(model, 32, tau, method)[0]) == np.arange(10).repeat(32))
        print(f"τ = {tau}: {share:.1%} get their class", flush=True)


def fashion_set(part: str) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (read_arrays(f"{FOLDER}/{part}-{name}-ubyte.gz")[""] for name in ("images-idx3", "labels-idx1"))
    return images / np.float32(255), np.array(labels)


class Judge:
    def __init__(self) -> None:
        images, labels = fashion_set("train")
        self.real, self.labels = images.reshape(-1, 784), labels
        with warnings.catch_warnings(action="ignore"):
            self.classifier = MLPClassifier((128, 32), max_iter=6, random_state=0).fit(self.real, labels)
        self.reference = self.features(self.real)

    def features(self, x: np.ndarray) -> np.ndarray:
        for weights, bias in zip(self.classifier.coefs_[:-1], self.classifier.intercepts_, strict=False):
            x = np.maximum(x @ weights + bias, 0)
        return x

    def __call__(self, x: np.ndarray) -> tuple[float, float]:
        """The Fréchet distance, and the share in the right class, of equally many images of each class in turn."""
        x = np.clip(np.nan_to_num(x), 0, 1)
        ours = self.features(x)
        first, second = np.cov(ours.T), np.cov(self.reference.T)
        overlap = np.sqrt(np.maximum(linalg.eigvals(first @ second).real, 0)).sum()
        distance = np.sum((ours.mean(0) - self.reference.mean(0)) ** 2) + np.trace(first + second) - 2 * overlap
        return distance, np.mean(self.classifier.predict(x) == np.arange(10).repeat(len(x) // 10))

    def baselines(self, each: int) -> dict[str, np.ndarray]:
        (images, labels), generator = fashion_set("t10k"), np.random.default_rng(0)
        classes = [self.real[self.labels == label] for label in range(10)]
        gaussians = [
            rows.mean(0) + generator.normal(size=(each, len(rows))) @ (rows - rows.mean(0)) / len(rows) ** 0.5
            for rows in classes
        ]
        held_out = [images[labels == label][:each].reshape(each, -1) for label in range(10)]
        return {"held-out images": np.concatenate(held_out), "a Gaussian for each class": np.concatenate(gaussians)}


def fashion() -> None:
    aj.save(MODEL, model := trained(*fashion_set("train"), checkpoint=MODEL.with_stem("fashion-checkpoint")))
    print(f"held-out log-likelihood {model.held_out_log_likelihood:.0f} nats")
    judge = Judge()
    for name, x in {"activejax": by_class(model, 128, 1e-5)[0], **judge.baselines(128)}.items():
        print("{}: Fréchet distance {:.2f}, {:.1%} in their class".format(name, *judge(x)), flush=True)


def laws(each: int = 16) -> None:
    model, judge, methods = aj.load(MODEL), Judge(), ("fox", "shifted", "driven", "reverse-sde")
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    for tau, row in zip((0.01, 1, 100), figure.subplots(3, 4), strict=True):
        for method, panel in zip(methods, row, strict=True):
            with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
                x, lost = by_class(model, each, tau, method)
            tiles = np.nan_to_num(x).reshape(2, 5, each, 28, 28)[:, :, :2].transpose(0, 2, 3, 1, 4).reshape(-1, 140)
            panel.imshow(tiles[:84], "gray", vmin=0, vmax=1)
            title = f"{method}, τ = {tau:g}: {judge(x)[0]:.1f}" + (f", {lost.mean():.0%} lost" if lost.any() else "")
            panel.set(title=title, xticks=[], yticks=[])
            print(title, flush=True)
    others = ", ".join(f"{name} {judge(x)[0]:.1f}" for name, x in judge.baselines(each).items())
    figure.suptitle(f"Fréchet distances of {10 * each} samples. For comparison: {others}")
    figure.savefig("runs/fashion.png", dpi=90)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["digits", "fashion", "laws"]:
        {"digits": digits, "fashion": fashion, "laws": laws}[part]()
