import gymnasium as gym
import numpy as np
import pytest
from helpers import compiled
from scipy import stats

from d2d_gym import CellConfig, InputError, sample_gains
from d2d_gym.radio import draws, path_loss
from d2d_gym.radio.channel import DrawnChannel
from d2d_gym.radio.network import network_of
from d2d_gym.radio.propagation import Propagation

FLAT = {"path_loss_exponent": 0}


def channel(count=4000, **settings):
    config = CellConfig(**settings)
    return DrawnChannel(
        Propagation(config, network_of(config)), draws.stream_keys(0, draws.TRAINING, 0, count)
    )


def ring(radius_m):
    """One pair whose two ends are `radius_m` apart, and one cellular UE that far from the base station."""
    layout = {"d2d_tx_m": [(0, 0)], "d2d_rx_m": [(0, radius_m)], "cellular_m": [(radius_m, 0)]}
    return {"num_d2d": 1, "num_cellular": 1, "layout": layout, "fading": "none"}


def test_the_generator_is_splitmix64():
    # The published first outputs for the state 0.
    assert [compiled(draws.child)(np.uint64(0), i) for i in range(2)] == [
        0xE220A8397B1DCDAF,
        0x6E789E6AA1B965F4,
    ]


def test_a_drop_depends_on_seed_and_index_alone():
    config = CellConfig()
    assert np.array_equal(sample_gains(config, 3, 5), sample_gains(config, 30_000, 5)[:3])
    assert not np.isin(sample_gains(config, 50, 5), sample_gains(config, 50, 6)).any()
    assert not np.isin(sample_gains(config, 1, 0), sample_gains(config, 1, 2**64)).any()


def test_the_three_streams_share_no_drop():
    streams = (draws.TRAINING, draws.VALIDATION, draws.SCORING)
    keys = [draws.stream_keys(seed, stream, 0, 5000) for stream in streams for seed in range(4)]
    assert len(np.unique(keys)) == 60_000


def test_transmitters_and_receivers_are_uniform_over_their_areas():
    points = channel().points_m
    tx, offset = points[:, :8].reshape(-1, 2), points[:, 8:13] - points[:, :5]
    inner = offset[np.linalg.norm(points[:, :5], axis=-1) < 475]
    for sample, radius_m in ((tx, 500), (inner, 25)):
        assert stats.kstest((sample**2).sum(axis=1) / radius_m**2, "uniform").pvalue > 0.001
        assert stats.kstest(np.arctan2(*sample.T) / (2 * np.pi) + 0.5, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("cell_m", "pair_m"), [(30, 25), (20, 25), (2, 1e5)])
def test_receivers_stay_in_the_cell_and_in_range(cell_m, pair_m):
    points = channel(cell_radius_m=cell_m, max_d2d_distance_m=pair_m).points_m
    assert np.linalg.norm(points, axis=-1).max() <= cell_m
    assert np.linalg.norm(points[:, 8:13] - points[:, :5], axis=-1).max() <= pair_m


def test_gains_run_from_transmitter_to_receiver():
    drawn = channel(1, fading="none", path_loss_exponent=3.5, reference_loss_db=30, min_distance_m=15)
    points = drawn.points_m[0]
    receivers = np.vstack([points[8:], [0, 0]])
    for k, t, r in np.ndindex(3, 6, 6):
        distance_m = max(np.linalg.norm(points[t if t < 5 else 5 + k] - receivers[r]), 15)
        assert drawn.gains[0, k, t, r] / (1e-3 * distance_m**-3.5) == pytest.approx(1)


def test_rayleigh_fading_is_exponential_and_independent():
    gains = channel(**FLAT).gains.reshape(4000, -1)
    assert stats.kstest(gains.ravel(), "expon").pvalue > 0.001
    assert abs(np.corrcoef(gains.T) - np.eye(108)).max() < 0.08


def test_rician_fading_follows_the_rice_distribution():
    k = 10**0.6
    amplitude = np.sqrt(channel(500, fading="rician", rician_k_db=6, **FLAT).gains.ravel())
    assert (
        stats.kstest(amplitude, stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1))).cdf).pvalue > 0.001
    )


def test_fading_correlation_matches_its_parameter():
    rho = 0.9
    drawn = channel(2000, **FLAT, fading_correlation=rho)
    first = drawn.gains.ravel()
    for lag in (1, 2, 3):
        drawn = drawn.advanced()
        # Powers correlate as the square of the coefficients.
        assert np.corrcoef(first, drawn.gains.ravel())[0, 1] == pytest.approx(rho ** (2 * lag), abs=0.01)
    assert stats.kstest(drawn.gains.ravel(), "expon").pvalue > 0.001


def test_shadowing_is_normal_in_db_shared_by_channels_and_can_be_frozen():
    drawn = channel(shadowing_db=8, fading="none", speed_m_s=1, frozen_shadowing=True, **FLAT)
    shadow_db = 10 * np.log10(drawn.gains)
    assert shadow_db[:, 0].std() == pytest.approx(8, rel=0.01)
    assert stats.kstest(shadow_db[:, 0].ravel() / 8, "norm").pvalue > 0.001
    assert np.array_equal(shadow_db[:, 0, :5], shadow_db[:, 2, :5])
    assert not np.isin(shadow_db[:, 0, 5], shadow_db[:, 1, 5]).any()
    drawn = drawn.advanced()
    assert np.array_equal(10 * np.log10(drawn.gains), shadow_db)


@pytest.mark.parametrize(("link", "decay_m", "spreads_db"), [(0, 36, (7, 7)), (1, 63, (4, 6))])
def test_line_of_sight_share_and_spread(link, decay_m, spreads_db):
    urban = ring(80) | {"path_loss": "3gpp-d2d", "bs_path_loss": "3gpp-uma"}
    plain = channel(40_000, shadowing_db=0, **urban).gains[:, 0, link, link]
    los = plain == plain.max()
    near = np.exp(-80 / decay_m)
    assert los.mean() == pytest.approx(18 / 80 * (1 - near) + near, abs=0.01)
    shadow_db = 10 * np.log10(channel(40_000, **urban).gains[:, 0, link, link] / plain)
    assert [shadow_db[los].std(), shadow_db[~los].std()] == pytest.approx(spreads_db, rel=0.02)


# Worked out from the formulas of docs/channels.md, at 2 GHz.
@pytest.mark.parametrize(
    ("model", "distance_m", "los_db", "nlos_db"),
    [
        (path_loss.urban_macro, 100, 78.277, 98.177),
        (path_loss.urban_macro, 500, 96.885, 125.055),
        (path_loss.outdoor_d2d, 2, 44.462, 44.462),
        (path_loss.outdoor_d2d, 10, 58.441, 65.080),
        (path_loss.outdoor_d2d, 100, 91.726, 108.827),
    ],
)
def test_3gpp_path_loss(model, distance_m, los_db, nlos_db):
    found = [compiled(model)(float(distance_m), 2.0, sight)[0] for sight in (0.0, 1.0)]
    assert found == pytest.approx([los_db, nlos_db], abs=0.002)


def test_urban_macro_is_continuous_at_its_breakpoint():
    assert (
        np.ptp([path_loss.urban_macro(distance_m, 2.0, 0.0)[0] for distance_m in (319.999, 320.001)]) < 1e-3
    )


def test_ues_walk_at_their_speed_and_stay_in_the_cell():
    config = CellConfig(cell_radius_m=40, speed_m_s=2, step_duration_s=1)
    drawn = DrawnChannel(Propagation(config, network_of(config)), draws.stream_keys(0, draws.TRAINING, 0, 50))
    start = drawn.points_m.copy()
    for _ in range(60):
        before = drawn.points_m.copy()
        drawn = drawn.advanced()
        moved_m = np.linalg.norm(drawn.points_m - before, axis=-1)
        assert set(moved_m.round(9).ravel()) <= {0, 2} and moved_m.mean() > 1.5
        assert np.linalg.norm(drawn.points_m, axis=-1).max() <= 40
    own_m = [np.linalg.norm(p[:, :5] - p[:, 8:13], axis=-1) for p in (start, drawn.points_m)]
    np.testing.assert_allclose(*own_m)


def test_knowledge_can_be_late_or_noisy():
    late = channel(10, fading_correlation=0.5, csi_delay_steps=2)
    first = late.gains
    assert not np.isin(late.known, first).any()
    late = late.advanced().advanced()
    assert np.array_equal(late.known, first)
    noisy = channel(1000, csi_error_db=3)
    assert (10 * np.log10(noisy.known / noisy.gains)).std() == pytest.approx(3, rel=0.01)


def test_a_users_path_loss_plugs_in():
    env = gym.make("D2DUnderlay-v0", path_loss=lambda distance_m: 0.5 * distance_m, **ring(20))
    env.reset()
    assert env.unwrapped.gains[0, 0, 0] == pytest.approx(0.1)
    with pytest.raises(InputError, match="one real loss in dB"):
        gym.make("D2DUnderlay-v0", path_loss=lambda distance_m: 3.0).reset()
