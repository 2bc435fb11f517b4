"""The forms in which `differentiable` and `solve` take a scenario and its arrays."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import DOWNLINK, GAUSSIAN, IDS

from d2d_gym import CellConfig, InputError, differentiable, evaluate, from_gains, sample_gains, solve

GAINS = sample_gains(GAUSSIAN, 6)
POWERS = np.random.default_rng(0).random((6, 1, 10))


def test_the_config_that_a_function_gets_knows_its_game():
    configs = [gym.make(GAUSSIAN).unwrapped.config]
    evaluate(from_gains(lambda gains, config: configs.append(config) or POWERS[0]), GAUSSIAN, episodes=1)
    configs += [configs[0].replace(csi_delay_steps=0), dataclasses.replace(configs[0], csi_error_db=0)]
    sum_rate = differentiable.measure(GAUSSIAN, GAINS, POWERS).rate.sum(axis=-1)
    for config in configs:
        np.testing.assert_allclose(differentiable.score(config, GAINS, POWERS), sum_rate)
        np.testing.assert_array_equal(solve("greedy", config, GAINS), solve("greedy", GAUSSIAN, GAINS))
    own = CellConfig(**configs[0].to_dict())
    sum_ee = differentiable.measure(own, GAINS, POWERS).ee.sum(axis=-1)
    np.testing.assert_allclose(differentiable.score(own, GAINS, POWERS), sum_ee)


def test_a_copy_of_a_config_works_out_its_defaults_anew():
    for replace in (dataclasses.replace, CellConfig.replace):
        assert replace(CellConfig(), num_cellular=5).num_channels == 5
        assert replace(CellConfig(), path_loss="3gpp-uma") == CellConfig(path_loss="3gpp-uma")
        assert replace(CellConfig(noise_power_w=1e-7), path_loss="3gpp-uma").noise_power_w == 1e-7
        thermal = CellConfig(bandwidth_hz=1e6, noise_figure_db=5)
        assert replace(thermal, bandwidth_hz=2e6).noise_power_w == pytest.approx(2 * thermal.noise_power_w)


def test_gains_of_one_channel_need_no_axis_for_it():
    np.testing.assert_array_equal(solve("wmmse", GAUSSIAN, GAINS[:, 0]), solve("wmmse", GAUSSIAN, GAINS))
    np.testing.assert_array_equal(
        solve("wmmse", GAUSSIAN, GAINS[:, 0].T, axes="rx,tx,drop"), solve("wmmse", GAUSSIAN, GAINS)
    )
    scores = [differentiable.score(GAUSSIAN, gains, POWERS) for gains in (GAINS[:, 0], GAINS)]
    np.testing.assert_array_equal(*scores)
    with pytest.raises(InputError, match="check the order of the axes"):
        differentiable.score(GAUSSIAN, GAINS[..., :9], POWERS)


def test_weights_in_the_shape_of_powers_are_refused():
    with pytest.raises(InputError, match=r"weights\[\.\.\., 0, :\]"):
        differentiable.score(GAUSSIAN, GAINS, POWERS, POWERS)
    with pytest.raises(InputError, match=r"weights\[\.\.\., 0, :\]"):
        solve("wmmse", GAUSSIAN, GAINS, POWERS)
    assert differentiable.score(GAUSSIAN, GAINS, POWERS, POWERS[:4]).shape == (4, 6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_neither_score_nor_gradient(dtype):
    gains = sample_gains(DOWNLINK, 4)
    powers = torch.full(gains.shape[:-1], 0.25, requires_grad=True)
    exact = differentiable.score(DOWNLINK, gains, powers)
    with torch.autocast("cpu", dtype):
        found = differentiable.score(DOWNLINK, gains, powers.to(dtype))
    torch.testing.assert_close(found, exact, rtol=0, atol=0)
    gradients = [torch.autograd.grad(each.sum(), powers)[0] for each in (found, exact)]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-4)


def test_vmap_can_return_a_measurement():
    gains, powers = torch.tensor(sample_gains(IDS[0], 4)), torch.full((3, 6), 0.01)
    mapped = torch.func.vmap(lambda drop: differentiable.measure(IDS[0], drop, powers))(gains)
    torch.testing.assert_close(mapped, differentiable.measure(IDS[0], gains, powers))
