"""Opportunistic scheduling on a downlink."""

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy, MismatchError
from d2d_gym.radio.parts import shares_devices


class BestUser(GainsPolicy):
    """On each channel, a site serves only the user with the highest known gain, at the link's full power."""

    knows = "neighbours"

    def __init__(self, scenario: Scenario) -> None:
        if scenario.config.num_cellular or not shares_devices(scenario.config):
            raise MismatchError(
                "This policy selects one user at each site, so it needs a downlink scenario in which links "
                "share a transmitter. Use HexDownlink-v0."
            )
        super().__init__(scenario)
        self._senders = np.arange(scenario.config.num_d2d)[None]

    def decide(self, game: Game) -> np.ndarray:
        self._senders = game.state.channel.senders
        if len(np.unique(self._senders[0])) == self.config.num_d2d > self.config.num_sites:
            self.add_note("it found no links with a common transmitter, so it serves all of them")
        return super().decide(game)

    def solve(self, gains: np.ndarray) -> np.ndarray:
        same_site = self._senders[:, None, :, None] == self._senders[:, None, None, :]
        best = np.where(same_site, gains.diagonal(axis1=2, axis2=3)[:, :, None], -1).argmax(axis=-1)
        return (best == np.arange(gains.shape[-1])) * self.network.even_split_w
