import dataclasses
import json
import pickle

import numpy as np
import pytest

from d2d_gym import CellConfig, InputError, Layout


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_d2d": 0}, "num_d2d is 0"),
        ({"num_d2d": 2.5}, "whole number"),
        ({"num_d2d": True}, "whole number"),
        ({"num_d2d": 10**6}, "5,000"),
        ({"num_d2d": 5000, "num_cellular": 1000}, "Lower num_d2d"),
        ({"pa_efficiency": 35}, "pa_efficiency is 35"),
        ({"noise_power_w": float("nan")}, "noise_power_w is nan"),
        ({"max_power_d2d_w": [0.1, 0.2]}, "2 values, but num_d2d is 5"),
        ({"max_power_d2d_w": "23 dB"}, "23 dBm"),
        ({"max_power_d2d_w": "1,000 mW"}, "ambiguous"),
        ({"min_distance_m": 30}, "above max_d2d_distance_m"),
        ({"packet_d2d_bits": 100}, "max_delay_d2d_s"),
        ({"fading": "rician"}, "rician_k_db"),
        ({"path_loss": "3gpp-umma"}, "Did you mean '3gpp-uma'"),
        ({"path_loss": "3gpp-uma", "path_loss_exponent": 3}, "log-distance"),
        ({"noise_figure_db": 7}, "bandwidth_hz"),
        ({"noise_figure_db": 7, "bandwidth_hz": 1e6, "noise_power_w": 1e-9}, "either"),
        ({"num_d2dd": 3}, "Did you mean 'num_d2d'"),
        ({"layout": Layout([(0, 1)], [(0, 2)], [(3, 3)])}, "set num_d2d=1"),
    ],
)
def test_an_impossible_config_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        CellConfig(**settings)


def test_it_is_frozen_and_owns_its_values():
    limits = [0.1] * 5
    config = CellConfig(max_power_d2d_w=limits)
    limits[0] = 9
    assert config.max_powers_w.tolist() == [0.1] * 5 + [0.2] * 3
    assert hash(config) == hash(pickle.loads(pickle.dumps(config)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.num_d2d = 3


@pytest.mark.parametrize("text", ["200 mW", "0.2W", "0,2 w", "23.0103 dBm", "-6.9897 DBW", "2e5 \u00b5W"])
def test_powers_take_units(text):
    assert CellConfig(max_power_d2d_w=text).max_power_d2d_w == pytest.approx(0.2, rel=1e-5)


def test_a_delay_bound_becomes_a_rate():
    config = CellConfig(packet_d2d_bits=[3, 3, 3, 3, 0.2], max_delay_d2d_s=2)
    assert config.min_rates.tolist() == [1.5, 1.5, 1.5, 1.5, 0.5, 0.1, 0.1, 0.1]
    config = CellConfig(packet_cellular_bits=3600, max_delay_cellular_s=0.01, bandwidth_hz=180e3)
    np.testing.assert_allclose(config.min_rates[5:], 2)


def test_thermal_noise_follows_the_bandwidth():
    config = CellConfig(bandwidth_hz=1e6, noise_figure_db=4)
    assert 10 * np.log10(config.noise_power_w) + 30 == pytest.approx(-110)
    assert config.replace(bandwidth_hz=1e7).noise_power_w / config.noise_power_w == pytest.approx(10)
    assert config.replace(noise_power_w=1e-7).noise_power_w == 1e-7


def test_it_survives_json():
    layout = Layout([(0, 1)], [(0, 2)], [(3, 3), (9, 9)])
    config = CellConfig().replace(
        layout=layout, min_rate_cellular=[1, 2], bandwidth_hz=1e6, noise_figure_db=4
    )
    assert CellConfig(**json.loads(json.dumps(config.to_dict()))) == config
