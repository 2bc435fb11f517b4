"""Checks that a user's functions make each drop depend only on its key and its actions."""

import numpy as np

from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.meter import payment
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
_MOST_TRIAL_STEPS = 200
_FIXES = {
    "placement": "draw only from its argument rng",
    "mobility": "draw only from its argument rng, and keep its state in Layout(state=...)",
    "path_loss": "take a parameter rng, and draw only from that",
    "dynamics": "draw only from its argument draws, and keep all that changes in the state that it returns",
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
    return " ".join(fixes) or "A wrapper or a subclass must not change the game inside the env."


class Checksums:
    """Sums the gains that a batch of episodes meets, and what it is paid.

    Attributes:
        gains_met: each episode's sum over its steps of about the mean log of its gains, shape (B,).
        paid: the sums of `payment`, shape (3, B, U).
    """

    def __init__(self, game: Game, notes_payment: bool) -> None:
        self.gains_met = np.zeros(game.count)
        self.paid = np.zeros((3, game.count, game.config.num_ues))
        # Unless a user's code has a part in drawing them, the gains depend on a drop's key alone.
        self._notes_gains = any(callable(getattr(game.config, name)) for name in tagged(CellConfig, Tag.CODE))
        self._notes_payment = notes_payment
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, before: State, info: Info) -> None:
        if self._notes_gains:
            gains = as_drawn(before.channel).gains
            if self._last is None or self._last[0] is not gains:
                # The bits of a float rise as its logarithm does, and are much faster to take.
                self._last = gains, gains.view(np.int64).reshape(len(gains), -1).mean(axis=1) / 2**52
            self.gains_met += self._last[1]
        if self._notes_payment:
            for total, values in zip(self.paid, payment(before.constraints, info), strict=True):
                total += values


def check_same_gains(first: np.ndarray, other: np.ndarray, scenario: Scenario) -> None:
    """Refuse two policies whose `Checksums.gains_met` differ."""
    if (differs := abs(other - first) > _TOLERANCE).any():
        of_the_channel = scenario.with_rules(dynamics=None, controls=None, objective="sum_ee", link=None)
        raise InputError(
            f"The policies met different gains on {differs.sum():,} of {len(first):,} drops, so their scores "
            f"cannot be compared. {_fixes(of_the_channel)}"
        )


def check_same_payment(loop: np.ndarray, replay: np.ndarray, scenario: Scenario) -> None:
    """Refuse a loop whose actions give other results when they are replayed. Both are (B, 3, U)."""
    if not np.allclose(loop, replay, rtol=_TOLERANCE, atol=_TOLERANCE):
        raise InputError(
            "The loop's moves earn something else when they are replayed on the same drops, so its score "
            f"would not be what the env paid it. {_fixes(scenario)}"
        )


def _trial_drops(scenario: Scenario) -> Drops:
    """Return two drops. Made-up gains keep the user's other functions out, but controls need positions."""
    if scenario.rules.controls is not None and scenario.gains is None:
        return Drops(2, 0, draws.VALIDATION)
    keys = draws.stream_keys(0, draws.VALIDATION, 0, 2)
    noise_w = scenario.config.noise_power_w / scenario.config.max_powers_w.max()
    gains = noise_w * draws.exponential(keys, draws.FADING, 0, scenario.config.gains_shape)
    gains *= 1 + 1e3 * np.eye(gains.shape[-1])
    return Drops(2, 0, draws.VALIDATION, gains[:, None])


def check_hooks(scenario: Scenario) -> None:
    """Refuse a user's hook whose results in a batch differ from those of one drop."""
    scenario = scenario.without_training_settings()
    rules = scenario.rules
    if rules.dynamics is None and not rules.has_hooks:
        return
    drops = _trial_drops(scenario)

    def history(first: int, last: int) -> np.ndarray:
        game = drops.start(scenario, first, last)
        found = []
        for _ in range(min(rules.episode_length, _MOST_TRIAL_STEPS)):
            found.append(game.observation.joint(game.state))
            joint = game.policy_uniforms(game.actions.joint_shape).astype(np.float32)
            if game.controls is not None:
                found.append(game.default_entries(game.state))
                game.controls.entries_in(joint)[:] = 2 * game.controls.entries_in(joint) - 1
            info = game.step(joint)
            found += [info[name] for name in ("rate", "state", "utility") if name in info]
        return np.hstack([each.reshape(game.count, -1) for each in found])

    with Snapshot([rules]):
        together = history(0, 2)
        alone = np.vstack([history(0, 1), history(1, 2)])
    if not np.allclose(together, alone, rtol=_TOLERANCE, atol=1e-30):
        raise InputError(
            "Your code gives different results in a batch than in a single environment. It must treat each "
            f"drop of the first axis by itself. {_fixes(scenario)}"
        )
