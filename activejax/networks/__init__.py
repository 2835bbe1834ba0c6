"""Networks for `train`.

Each maps one standardised point (dim,) and a noise level in [−1, 1] to a vector (dim,), or to a scalar
energy. With conditions it is given their vector too. A network of your own needs the same call.
All are smooth, so that Fox and UCN can differentiate them.
"""

from activejax.networks.conv import ConvNet
from activejax.networks.mlp import MLP, EnergyMLP
from activejax.networks.unet import UNet

__all__ = ["MLP", "ConvNet", "EnergyMLP", "UNet"]
