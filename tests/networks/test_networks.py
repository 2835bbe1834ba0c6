import jax
import numpy as np
from flax import nnx

import activejax as aj
from tests.conftest import KEY
from tests.sources.test_score import X


def test_energy_network_has_a_potential():
    network = aj.networks.EnergyMLP(2, width=8, depth=1, rngs=nnx.Rngs(0))
    model = aj.train(KEY, X.repeat(5, 0) + 0.1 * np.arange(40)[:, None], network=network, steps=30, batch_size=16)
    force, potential = (field(model, aj.AOUP(0.1), "shifted") for field in (aj.force, aj.potential))
    np.testing.assert_allclose(force(X, 0.3), -jax.grad(lambda x: potential(x, 0.3).sum())(X), rtol=1e-3, atol=1e-4)


def test_conv_network_on_images(tmp_path):
    images = np.random.default_rng(0).normal(size=(64, 4, 5))
    model = aj.train(
        KEY, images, network=aj.networks.ConvNet((4, 5), width=4, depth=2, rngs=nnx.Rngs(0)), steps=5, batch_size=4
    )
    aj.save(tmp_path / "conv.aj", model)
    x = images.reshape(64, 20)
    np.testing.assert_array_equal(aj.load(tmp_path / "conv.aj").score(x, 0.3), model.score(x, 0.3))
