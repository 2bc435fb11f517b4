import numpy as np
import pytest
from helpers import compiled, paper_model, random_powers
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import CellConfig, InputError, measure, sample_gains
from d2d_gym.radio import physics
from d2d_gym.support import elementary


@given(st.integers(1, 7), st.integers(1, 5), st.integers(0, 10**6))
def test_measure_follows_the_papers_equations(pairs, channels, seed):
    config = CellConfig(num_d2d=pairs, num_cellular=channels)
    gains, powers = sample_gains(config, 1, seed)[0], random_powers(config, 1, seed)[0]
    result, (rate, ee) = measure(config, gains, powers), paper_model(config, gains, powers)
    np.testing.assert_allclose(result.rate, rate, rtol=1e-12)
    np.testing.assert_allclose(result.ee, ee, rtol=1e-12)
    np.testing.assert_allclose(np.log2(1 + result.sinr[:, 0]).sum(), rate[0], rtol=1e-9)


def test_a_cell_worked_by_hand():
    config = CellConfig(num_d2d=1, num_cellular=1, noise_power_w=1, pa_efficiency=0.5, circuit_power_w=1)
    result = measure(config, [[[3, 1], [0.5, 1.5]]], [[2, 2]])
    assert result.sinr.tolist() == [[3, 1]]
    assert result.interference_w.tolist() == [[1, 2]]
    np.testing.assert_allclose(result.ee, [2 / 6, 1 / 5])


def test_a_rate_over_many_strong_channels_does_not_overflow():
    config = CellConfig(num_d2d=1, num_cellular=60, noise_power_w=1e-21)
    gains, powers = np.tile(np.eye(2), (60, 1, 1)), np.full((60, 2), 1e-3)
    assert measure(config, gains, powers).rate[0] == pytest.approx(60 * np.log2(1e18))


def test_qos_has_a_tolerance_of_a_thousandth():
    config = CellConfig(num_d2d=1, num_cellular=1, noise_power_w=1, min_rate_d2d=1, min_rate_cellular=1)
    assert measure(config, [np.eye(2)], [2 ** np.array([0.9991, 0.9989]) - 1]).qos_met.tolist() == [
        True,
        False,
    ]


def test_batch_axes_broadcast():
    config = CellConfig()
    gains, powers = sample_gains(config, 4, 0), random_powers(config, 2)
    together = measure(config, gains[:, None], powers).ee
    assert together.shape == (4, 2, 8)
    assert np.array_equal(together[3, 1], measure(config, gains[3], powers[1]).ee)


@pytest.mark.parametrize(
    ("gains", "powers", "message"),
    [
        (np.ones((6, 6, 3)), np.ones((3, 6)), r"end in \(3, 6, 6\)"),
        (np.full((3, 6, 6), -70), np.ones((3, 6)), "probably in dB"),
        (np.full((3, 6, 6), 1j), np.ones((3, 6)), "complex"),
        (np.full((3, 6, 6), np.nan), np.ones((3, 6)), "is nan"),
        (np.ones((3, 6, 6)), -np.ones((3, 6)), "not dBm"),
        (np.ones((2, 3, 6, 6)), np.ones((5, 3, 6)), "batch axes"),
    ],
)
def test_bad_arrays_are_named(gains, powers, message):
    with pytest.raises(InputError, match=message):
        measure(CellConfig(), gains, powers)


@given(st.floats(1e-300, 1e300), st.floats(-900, 900))
def test_log_and_exp2_match_numpy(x, y):
    assert compiled(elementary.log)(x) == pytest.approx(np.log(x), rel=2e-15, abs=1e-18)
    assert compiled(elementary.exp2)(y) == pytest.approx(np.exp2(y), rel=2e-15, abs=0)


@given(st.floats(-3, 3))
def test_cos_sin_matches_numpy(turns):
    assert compiled(elementary.cos_sin)(turns) == pytest.approx(
        (np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)), abs=5e-15
    )


@given(st.lists(st.floats(0, 1e60), min_size=1, max_size=8))
def test_the_solvers_rate_is_the_sum_of_the_links(sinrs):
    expected = np.log1p(sinrs).sum() / np.log(2)
    assert [
        compiled(physics.total_rate)(np.array(sinrs)),
        sum(map(compiled(physics.rate), sinrs)),
    ] == pytest.approx([expected] * 2, rel=1e-12)
