"""Checks that a user's functions make each drop depend only on its key and its actions."""

import numpy as np

from d2d_gym.game.applying_controls import default_entries
from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.meter import reward_inputs
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import State
from d2d_gym.game.step import Info
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.fields import Tag, tagged
from d2d_gym.support.snapshot import Snapshot

# A user's function may work in float32, whose rounding depends on the batch.
_TOLERANCE = 1e-4
_MAX_TRIAL_STEPS = 200
_FIXES = {
    "placement": "draw random numbers only from its `rng` argument",
    "mobility": "draw random numbers only from its `rng` argument, and keep its state in Layout(state=...)",
    "path_loss": "take an `rng` argument, and draw random numbers only from it",
    "dynamics": (
        "draw random numbers only from its `draws` argument, and keep everything that changes in the state "
        "that it returns"
    ),
    "objective": "draw no random numbers, and keep no state",
}
_FIXES |= {"controls": _FIXES["dynamics"], "link": _FIXES["objective"]}


def _fixes(scenario: Scenario) -> str:
    """Return, for an error message, the requirements on each user function that could be at fault."""
    code = scenario.without_training_settings().users_code
    fixes = [
        f"The {name} {reference_to(function)} must {_FIXES[name.removeprefix('bs_')]}."
        for name, function in code.items()
    ]
    return " ".join(fixes) or "A wrapper or a subclass must not modify the simulation inside the environment."


class Checksums:
    """Checksums of the gains and of the reward inputs in a batch of episodes.

    Attributes:
        gain_sums: each episode's approximate mean log gain, summed over the steps, shape (B,).
        reward_input_sums: each UE's rate, shortfall and weight, summed over the steps, shape (3, B, U).
    """

    def __init__(self, game: Game, sums_reward_inputs: bool) -> None:
        self.gain_sums = np.zeros(game.count)
        self.reward_input_sums = np.zeros((3, game.count, game.config.num_ues))
        # The gains depend only on a drop's key, unless the user's code helps to draw them.
        self._sums_gains = any(callable(getattr(game.config, name)) for name in tagged(CellConfig, Tag.CODE))
        self._sums_reward_inputs = sums_reward_inputs
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, before: State, info: Info) -> None:
        if self._sums_gains:
            gains = as_drawn(before.channel).gains
            if self._last is None or self._last[0] is not gains:
                # A float's bits, read as an integer, approximate its logarithm and are much faster.
                self._last = gains, gains.view(np.int64).reshape(len(gains), -1).mean(axis=1) / 2**52
            self.gain_sums += self._last[1]
        if self._sums_reward_inputs:
            for total, values in zip(
                self.reward_input_sums, reward_inputs(before.constraints, info), strict=True
            ):
                total += values


def check_same_gains(first: np.ndarray, other: np.ndarray, scenario: Scenario) -> None:
    """Check that two policies ran on the same gains, by comparing their `Checksums.gain_sums`."""
    if (differs := abs(other - first) > _TOLERANCE).any():
        channel_only = scenario.with_rules(dynamics=None, controls=None, objective="sum_ee", link=None)
        raise InputError(
            f"The policies ran on different gains in {differs.sum():,} of {len(first):,} drops, so their "
            f"scores cannot be compared. {_fixes(channel_only)}"
        )


def check_same_rewards(loop: np.ndarray, replay: np.ndarray, scenario: Scenario) -> None:
    """Check that replaying a loop's actions gives the same reward inputs. Both arrays are (B, 3, U)."""
    if not np.allclose(loop, replay, rtol=_TOLERANCE, atol=_TOLERANCE):
        raise InputError(
            "Replaying the loop's actions on the same drops gives different results, so the score would not "
            f"match the rewards that the environment returned. {_fixes(scenario)}"
        )


def _trial_drops(scenario: Scenario) -> Drops:
    """Return two test drops. Synthetic gains bypass the user's channel code, but controls need positions."""
    if scenario.rules.controls is not None and scenario.gains is None:
        return Drops(2, 0, draws.VALIDATION)
    keys = draws.stream_keys(0, draws.VALIDATION, 0, 2)
    noise_w = scenario.config.noise_power_w / scenario.config.max_powers_w.max()
    gains = noise_w * draws.exponential(keys, draws.FADING, 0, scenario.config.gains_shape)
    gains *= 1 + 1e3 * np.eye(gains.shape[-1])
    return Drops(2, 0, draws.VALIDATION, gains[:, None])


def check_hooks(scenario: Scenario) -> None:
    """Check that the user's hooks give the same results in a batch as in a single environment."""
    scenario = scenario.without_training_settings()
    rules = scenario.rules
    if rules.dynamics is None and not rules.has_hooks:
        return
    drops = _trial_drops(scenario)

    def history(first: int, last: int) -> np.ndarray:
        game = drops.start(scenario, first, last)
        outputs = []
        for _ in range(min(rules.episode_length, _MAX_TRIAL_STEPS)):
            outputs.append(game.observation.joint(game.state))
            joint = game.policy_uniforms(game.actions.joint_shape).astype(np.float32)
            if game.controls is not None:
                outputs.append(default_entries(game.state))
                game.controls.entries_in(joint)[:] = 2 * game.controls.entries_in(joint) - 1
            info = game.step(joint)
            outputs += [info[name] for name in ("rate", "state", "utility") if name in info]
        return np.hstack([each.reshape(game.count, -1) for each in outputs])

    with Snapshot([rules]):
        batched = history(0, 2)
        separate = np.vstack([history(0, 1), history(1, 2)])
    if not np.allclose(batched, separate, rtol=_TOLERANCE, atol=1e-30):
        raise InputError(
            "Your code gives different results in a batch than in a single environment. It must treat each "
            f"drop along the first axis independently. {_fixes(scenario)}"
        )
