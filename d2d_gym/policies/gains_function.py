"""A user's function from gains to watts, as a policy."""

from collections import Counter
from typing import Any

import numpy as np

from d2d_gym.game.actions import decode, encode
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.actor import as_numpy, name_of
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.arrays import check_powers
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError

# Actions are float32, which moves a power by less than this share.
_ROUNDING = 1e-5
_OVER = "were over the UE's limit, and were scaled down to it"
_QUIET = "had a power over 60 dB below the limit, which was raised to that"
_OFF_MENU = "were not on the menu, and became its nearest choice"


class GainsFunction(GainsPolicy):
    """Plays the watts of `function(gains, config)`, and counts those that cannot be sent as they are."""

    knows, plays_any_game, warms_up = "global", True, False

    def __init__(self, config: CellConfig, rules: GameSettings, function: Any) -> None:
        super().__init__(config, rules)
        self._function, self._offered = function, rules.actions_in(self.network)
        self._moves, self._changed = Counter[str](), Counter[str]()

    def _watts(self, gains: np.ndarray) -> np.ndarray:
        answer = as_numpy(self._function(gains.copy(), self.config))
        try:
            powers_w = check_powers(self.config, answer)
            if powers_w.ndim > 2:
                raise InputError(f"powers has shape {powers_w.shape}; give {self.config.powers_shape}.")
        except InputError as error:
            raise InputError(f"The answer of {name_of(self._function)}: {error}") from None
        return powers_w.copy()

    def solve(self, gains: np.ndarray) -> np.ndarray:
        powers_w, network = np.array([self._watts(drop) for drop in gains]), self.network
        joint, limit_w = encode(network, powers_w), network.ues["max_power_w"][self.ues, None]
        sent_w = decode(network, joint), decode(network, self._offered.nearest(joint))
        asked_w, in_range_w, on_menu_w = (network.by_ue(each)[:, self.ues] for each in (powers_w, *sent_w))
        faults = {
            _OVER: asked_w.sum(axis=-1, keepdims=True) > limit_w * (1 + _ROUNDING),
            _QUIET: in_range_w > asked_w * (1 + _ROUNDING),
            _OFF_MENU: ~np.isclose(on_menu_w, in_range_w, rtol=_ROUNDING, atol=0),
        }
        for fault, found in faults.items():
            self._moves[fault] += found[..., 0].size
            self._changed[fault] += int(found.any(axis=-1).sum())
        return powers_w

    def review(self) -> None:
        for fault, count in (+self._changed).items():
            self.add_note(f"{count:,} of its {self._moves[fault]:,} moves of a UE {fault}")
