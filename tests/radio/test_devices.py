import numpy as np
import pytest

from d2d_gym import CellConfig
from d2d_gym.radio.devices import sharing_of, without_sharing
from d2d_gym.radio.network import network_of


@pytest.mark.parametrize(
    "sizes",
    [{}, {"num_d2d": 1, "num_cellular": 4}, {"num_cellular": 0, "num_channels": 2}],
)
def test_the_shortcut_for_distinct_devices_equals_the_general_numbering(sizes):
    config = CellConfig(**sizes)
    owners = network_of(config).links["owner"].copy()
    devices = np.arange(config.num_ues + config.num_d2d)[None]
    for short, general in zip(
        without_sharing(owners), sharing_of(owners, devices, config.num_ues), strict=True
    ):
        np.testing.assert_array_equal(short, general, strict=True)
