"""A local rule for D2DNewRadio-v0 that also picks each block's back-off and each retry's power.

d2d-gym evaluate scripts.rivals.retry_power:policy --env D2DNewRadio-v0

A link fills power up to a water level, which rises while its UE is behind on its minimum rate. Its back-off
cancels most of the outer loop's offset, and grows at the peaks of the fading, which do not last. A retry
sends only the power that its block still lacks.
"""

from types import SimpleNamespace

import numpy as np

import d2d_gym

CHANNELS = 3
STEPS = 100
LIMIT_W = 0.2
# The pairs' value, then the cellular UEs'. They were tuned by an evolution strategy in a separate
# implementation of this link layer, and never on the scoring drops.
SETTINGS = {
    "level_dbm": (-15.929, -2.912),
    "per_gain": (0.01, 0.139),
    "per_interference": (-0.7, 0.299),
    "gap_db": (7.744, -1.837),
    "cap_db": (23.811, 19.168),
    "step": (0.312, 0.238),
    "db_per_step_owed": (0.92, 1.078),
    "aim": (1.48, 1.387),
    "back_off_db": (1.35, -0.877),
    "offset_undone": (0.968, 0.832),
    "per_peak": (0.135, 0.115),
    "retry_margin_db": (2.48, 3.099),
    "retry_down_db": (14.556, 3.773),
    "retry_up_db": (1.447, 0.274),
}


def linear(level_db: np.ndarray) -> np.ndarray:
    return 10 ** (level_db / 10)


def read(observations: np.ndarray) -> SimpleNamespace:
    """Return the quantities in the observations, by the table in docs/environment.md."""
    blocks = np.split(observations.astype(float), np.cumsum([CHANNELS] * 5 + [4] + [CHANNELS] * 4), axis=1)
    usable, snr, heard, _, _, scalars, offset, tries, threshold, combined, totals = blocks
    return SimpleNamespace(
        usable=usable > 0.5,
        is_cellular=scalars[:, :1] > 0.5,
        gain_db=20 * snr + 30 - 10 * np.log10(LIMIT_W),
        heard_db=20 * heard,
        min_rate=4 ** scalars[:, 2:3] - 1,
        offset_db=20 * offset,
        is_retry=tries > 0,
        lacking_sinr=np.maximum(linear(20 * threshold) - linear(20 * combined), 0),
        rate_sum=STEPS * (4 ** totals[:, :1] - 1),
        step=STEPS - np.rint(4 ** totals[:, 1:2] - 1),
    )


def act(
    observations: np.ndarray, state: np.ndarray | None, episode_start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the actions, and a state of each link's mean gain, mean interference and last power."""
    seen = read(observations)
    rule = SimpleNamespace(
        **{name: np.where(seen.is_cellular, cellular, d2d) for name, (d2d, cellular) in SETTINGS.items()}
    )
    state = np.zeros((len(observations), 3 * CHANNELS)) if state is None else state * ~episode_start[:, None]
    mean_gain_db, mean_heard_db, last_w = np.split(state, 3, axis=1)
    mean_gain_db = mean_gain_db + (seen.gain_db - mean_gain_db) / (seen.step + 1)
    mean_heard_db = mean_heard_db + (seen.heard_db - mean_heard_db) / np.maximum(seen.step, 1)

    owed_db = np.clip(rule.db_per_step_owed * (rule.aim * seen.step - seen.rate_sum / seen.min_rate), 0, 40)
    shift_db = rule.per_interference * (mean_heard_db - 20) - rule.per_gain * (mean_gain_db - 65)
    water_w = 1e-3 * linear(rule.level_dbm + shift_db + owed_db)
    floor_w = linear(seen.heard_db - seen.gain_db)
    most_w = np.minimum(linear(rule.cap_db) * floor_w, LIMIT_W)
    wanted_w = np.clip(water_w - linear(rule.gap_db) * floor_w, 0, most_w) * seen.usable
    power_w = np.where((wanted_w == 0) | (last_w == 0), wanted_w, last_w + rule.step * (wanted_w - last_w))

    lacking_w = seen.lacking_sinr * linear(rule.retry_margin_db) * floor_w
    retry_w = np.clip(lacking_w, power_w * linear(-rule.retry_down_db), power_w * linear(rule.retry_up_db))
    shares = np.where(seen.is_retry, retry_w, power_w) / LIMIT_W
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    power_actions = np.where(shares > 0, 1 + np.log10(np.maximum(shares, 1.001e-6)) / 3, -1)

    peak_db = seen.gain_db - seen.heard_db - (mean_gain_db - mean_heard_db)
    back_off_db = rule.back_off_db - rule.offset_undone * seen.offset_db + rule.per_peak * peak_db
    actions = np.hstack([power_actions, np.clip(back_off_db / 20, -1, 1)])
    return actions, np.hstack([mean_gain_db, mean_heard_db, power_w])


policy = d2d_gym.per_ue(act)
