"""Initialise the channel network's weights as torch parameters."""

import math

import torch
from torch import Tensor, nn

from d2d_gym.learned.hyperparameters import ChannelNetwork
from d2d_gym.learned.networks import channel_net as net


def new_network(sample: Tensor, width: int, layers: int, outputs: int) -> nn.ParameterDict:
    """Return initial weights for `channel_net.forward`, centred on a `sample` of the inputs."""

    def dense(rows: int, scale: float) -> Tensor:
        return torch.randn(rows, width) * scale / math.sqrt(rows)

    inputs = sample.shape[-1]
    weights = {"read": dense(inputs, 2), "read_bias": torch.randn(width) / 2}
    for layer in range(layers):
        weights |= {f"mix{layer}": dense(width, 1), f"pool{layer}": dense(width, 0.5)}
        weights[f"bias{layer}"] = torch.zeros(width)
    weights |= {"write": torch.zeros(width, outputs), "skip": torch.zeros(inputs, outputs)}
    weights["write_bias"] = torch.zeros(outputs)
    centre = sample.numpy().mean(axis=tuple(range(sample.ndim - 1)))
    weights["centre"] = nn.Parameter(torch.tensor(centre), requires_grad=False)
    return nn.ParameterDict(weights)


def new_actor(sample: Tensor, recipe: ChannelNetwork) -> nn.ParameterDict:
    """Return initial weights for one role's actor, which starts by outputting the recipe's `first_action`."""
    actor = new_network(sample, recipe.width, recipe.layers, len(net.OUTPUTS))
    actor["write_bias"].data[net.POWER] = (recipe.first_action - net.FIRST_ACTION) / net.ACTION_PER_OUTPUT
    return actor
