"""Runs a case. Every kind of target is the same Gaussian, so one oracle judges them all."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import activejax as aj
from activejax.base.pytree import replace
from activejax.particles.equivalents import as_if_plain
from tests.combinations.pairing import BASELINES, PROTOCOLS

N, KEY = 8192, jax.random.key(0)
MEAN, VARIANCES, SHIFT = np.array([1.0, -0.5, 0.0, 2.0]), np.array([1.0, 0.5, 0.7, 1.4]), 0.75
CLOSED_FORMS = ("shifted", "fox", "ucn")
BIAS, LEARNED_BIAS = 0.03, 0.08  # that a mean in standard deviations, or a relative variance, may have beyond chance
TURNING_SCATTER = 0.07  # of a slope from key to key, since a heading's derivative wanders over hundreds of τ


class LinearScore(nnx.Module):
    def __init__(self):
        self.mean = nnx.Param(jnp.asarray(MEAN[:2]))

    def __call__(self, x, var):
        return (self.mean[...][None] - x) / (VARIANCES[None, :2] + jnp.reshape(var, (-1, 1)))


def gaussian(mean, variances):
    return aj.targets.GaussianMixture([mean], [np.diag(variances)])


@functools.cache
def target_of(kind, float64, has_labels, has_energy=False):
    dim = 4 if kind == "surrogate" else 2
    mean, variances = MEAN[:dim], VARIANCES[:dim]
    if kind == "mixture":
        return gaussian(mean, variances)
    if kind in ("table", "surrogate"):
        return aj.from_log_density(lambda x: -jnp.sum((x - mean) ** 2 / variances) / 2, dim)
    if kind == "score":
        return aj.from_score(lambda x, var: (mean - x) / (variances + var), dim)
    if kind == "network":
        return aj.from_score(LinearScore(), dim)
    labels = np.arange(100_000) % 2
    rows = np.random.default_rng(0).normal(mean, variances**0.5, (len(labels), dim))
    rows += has_labels * SHIFT * (2 * labels[:, None] - 1)
    kind = aj.networks.EnergyMLP if has_energy else aj.networks.MLP
    network = kind(dim, width=16, depth=2, conditions=2 * has_labels, rngs=nnx.Rngs(0))
    return aj.train(KEY, rows, network=network, steps=2000, conditions=labels if has_labels else None)


def swimmer_of(case):
    """A closed form holds for small τ, and where the rest of the swimmer hardly matters."""
    is_fresh = case["law"] == "velocity" and case["start"] != "own"  # which warns unless τ is short against T
    tau = 0.005 if case["law"] in CLOSED_FORMS or is_fresh else 1.0
    if case["conditions"] != "none" and case["law"] in ("auto", "planned"):  # no pilots mend what is not Gaussian
        tau = 0.1
    odd = 0.01 if case["law"] == "driven" else 1.0
    return {
        "aoup": aj.AOUP(tau),
        "thermal": aj.AOUP(tau, D_thermal=0.3),
        "tumbling": aj.RunAndTumble(tau),
        "brownian": aj.ActiveBrownian(tau),
        "chiral": aj.ActiveBrownian(tau, angular_velocity=odd * (0.1 if tau < 1 else 1) / tau),
        "heavy": aj.AOUP(tau, inertia=0.1 * tau * odd**2),
        "population": aj.Population([aj.AOUP(tau), aj.RunAndTumble(tau * (1 - odd / 2))]),
    }[case["swimmer"]]


def firm(r):
    return 0.5 * (1 - r) ** 2


def faint(r):
    return 0.002 * (1 - r) ** 2


def reloaded(thing, folder, has_network=False):
    aj.save(folder / "thing.aj", thing)
    return aj.load(folder / "thing.aj", network=LinearScore() if has_network else None)


def is_transport(case):
    return case["law"] == "transport" or (case["law"] in ("auto", "planned") and case["chamber"] != "open")


def prepared(case, folder):
    """The arguments of `sample`, after whatever is planned or saved beforehand."""
    law, swimmer = case["law"], swimmer_of(case)
    is_trained = case["target"] == "trained"
    extras = is_trained and case["conditions"] != "none", is_trained and case["energetics"]
    target = target_of(case["target"], case["float64"], *extras)
    mean, variances, half = MEAN[: target.dim], VARIANCES[: target.dim], 7 if is_transport(case) else 60
    chamber = aj.Chamber([(-half, half)] * 2, case["chamber"] == "periodic") if case["chamber"] != "open" else None
    allows_for_pairs = law in ("auto", "planned", "transport")
    pairs = aj.Pairs(firm if allows_for_pairs else faint, size=8, cutoff=1.0) if case["pairs"] else None
    if case["saved"] == "parts":
        swimmer, chamber = reloaded(swimmer, folder), chamber and reloaded(chamber, folder)
        target = target if case["target"] in ("score", "network") else reloaded(target, folder)

    options = {"method": law, "chamber": chamber, "interaction": pairs}
    start, T = None, None
    if case["start"] != "own":
        # One cloud cannot suit two conditions, so it must be forgotten. A baseline knows only τ and D.
        T = (0.1 if law == "driven" else 3.0) * (300 if case["conditions"] == "each" else 1)
        noised = as_if_plain(swimmer) if law in BASELINES else swimmer.made_ready(target.dim)
        noise = noised.variance(T * (50 if law == "driven" else 1))
        start = gaussian(mean + SHIFT * (case["conditions"] == "one"), variances + noise)
    if is_transport(case) and (start is not None or chamber is None):
        start, T = gaussian(mean - 2, variances), 6.0
    if law == "driven":
        options["drive"] = 50.0
    if law == "phase-space":
        options["method"], swimmer = aj.PhaseSpace.active(1.0, 0.5, 1.0), None if case["swimmer"] == "aoup" else swimmer
    if law == "calibrated":
        options["method"] = protocol = aj.calibrate(KEY, target, swimmer, pilots=30_000)
        start, T = start and aj.targets.GaussianMixture([protocol.start_mean], [protocol.start_covariance]), None
    if case["start"] == "points":
        start = np.asarray(start.draw(jax.random.key(1), N))
    if law == "transport":
        options, T = {"method": aj.transport(KEY, start, target, swimmer, 6.0, chamber=chamber, interaction=pairs)}, 7.0
        start = None if case["start"] == "own" else start

    if law in PROTOCOLS:
        if case["saved"] == "run":
            options |= {
                "method": reloaded(options["method"], folder, case["target"] == "network"),
                "interaction": pairs,
            }
    elif law == "planned" or case["saved"] == "run":
        is_later = law == "planned" and chamber is None  # a start that the plan did not know of
        options["method"] = "auto" if law == "planned" else options["method"]
        run = aj.simulation(target, swimmer, **options, **({} if is_later else {"start": start, "T": T}))
        options = {"method": reloaded(run, folder, case["target"] == "network") if case["saved"] == "run" else run}
        target, start, T = None, *((start, T) if is_later else (None, None))
    conditions = {"none": None, "one": 1, "each": np.arange(N) % 2}[case["conditions"]]
    options |= {"start": start, "T": T, "conditions": conditions, "energetics": case["energetics"]}
    return target, swimmer, options | {"snapshots": 3 if case["snapshots"] else None}


def with_diffusivity(swimmer, factor):
    if isinstance(swimmer, aj.Population):
        return aj.Population([with_diffusivity(kind, factor) for kind in swimmer.particles])
    return replace(swimmer, D=swimmer.D * factor)


def standardised(case, positions):
    dim, sides = positions.shape[1], {"none": 0, "one": 1, "each": 2 * (np.arange(N)[:, None] % 2) - 1}
    means = (MEAN[:dim] + SHIFT * sides[case["conditions"]]).reshape(-1, dim)
    return (positions - means) / VARIANCES[None, :dim] ** 0.5


def run_case(case, folder):
    """Gives the result; and for `grad`, the slope of the variance in log D beside what it should be."""
    one_device = jax.default_device(jax.devices()[0]) if case["devices"] == 1 else contextlib.nullcontext()
    with jax.enable_x64(case["float64"]), one_device, warnings.catch_warnings():
        if case["law"] not in ("auto", "planned", "transport"):  # which say so even where it hardly matters
            warnings.filterwarnings("ignore", ".*(does not allow for|not planned for)", aj.ActivejaxWarning)
        target, swimmer, options = prepared(case, folder)

        def variance(factor, key):
            changed = options
            if swimmer is None and target is not None:
                changed = options | {"method": aj.PhaseSpace.active(1.0, 0.5, factor)}
            particle = with_diffusivity(swimmer, factor) if case["grad"] and swimmer else swimmer
            result = aj.sample(key, target, particle, N, **(changed if case["grad"] else options))
            return jnp.mean(standardised(case, result.positions) ** 2), result

        call = jax.value_and_grad(variance, has_aux=True) if case["grad"] else lambda *both: (variance(*both), None)
        (_, result), slope = (jax.jit(call) if case["jit"] else call)(1.0, KEY)
        wanted = 0.0  # a law that is made for each D gives the same Gaussian
        if case["grad"] and (target is None or case["law"] in PROTOCOLS or case["start"] != "own"):
            wanted = float(variance(1.05, KEY)[0] - variance(0.95, KEY)[0]) / 0.1
        result, slope = jax.device_get((result, slope))
        return (reloaded(result, folder) if case["saved"] == "parts" else result), slope, wanted, options


def check(case, folder):
    result, slope, wanted, options = run_case(case, folder)
    assert result.positions.dtype == (np.float64 if case["float64"] else np.float32)
    assert not np.any(result.lost)
    z = standardised(case, np.asarray(result.positions, float))
    bias = LEARNED_BIAS if case["target"] == "trained" else BIAS
    assert np.abs(z.mean(axis=0)).max() < 4 / N**0.5 + bias
    assert np.abs(np.cov(z.T) - np.eye(len(z.T))).max() < 4 * (2 / N) ** 0.5 + bias
    if case["grad"]:
        tumbles = case["swimmer"] in ("tumbling", "population")  # whose gradients are biased, as the manual says
        allowed = 4 * TURNING_SCATTER if case["swimmer"] in ("brownian", "chiral") else 0.1
        assert np.isfinite(slope) if tumbles else abs(slope - wanted) < allowed
    if case["snapshots"]:
        np.testing.assert_allclose(result.snapshots[-1], result.positions, atol=1e-5)
        if isinstance(options["start"], np.ndarray):
            assert np.mean(np.abs(result.snapshots[0] - options["start"]) < 1e-3) > 0.999
    if case["energetics"]:
        assert np.isfinite([result.force_work, result.heat, result.active_work]).all()
        assert np.mean(result.control_cost) > 0 and np.mean(result.active_work) > 0
