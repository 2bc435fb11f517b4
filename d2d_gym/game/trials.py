"""Scores candidate actions for the next step, without changing the state."""

import numpy as np

from d2d_gym.game.controls_part import Decisions, as_drawn
from d2d_gym.game.game import Game
from d2d_gym.game.link_models import LinkModel
from d2d_gym.game.objectives import Constraints
from d2d_gym.game.state import Episodes, State, each_array
from d2d_gym.game.step import compute_step
from d2d_gym.game.utility import Utility, utility_rewards
from d2d_gym.radio.channel import Channel

# The maximum number of gains in one call of the user's functions.
_CHUNK_GAINS = 2**17


class _Gains(Channel):
    def __init__(self, gains: np.ndarray, known: np.ndarray) -> None:
        self.gains = gains
        self.known = known


def _of_drops(state: State, drops: np.ndarray) -> State:
    """Return a state with only the inputs of a step, for the indices `drops`, which may repeat."""

    def taken(array: np.ndarray) -> np.ndarray:
        return array.take(drops, axis=0)

    old = state.episodes
    episodes = Episodes(taken(old.keys), taken(old.began), old.seeds, old.drawn)
    parts = tuple(
        part.copy_with(**{name: each_array(taken, getattr(part, name)) for name in part.per_drop})
        for part in state.parts
    )
    constraints = Constraints(*map(taken, state.constraints))
    unused = np.empty(0)
    last_step = unused, unused, unused, unused, constraints, unused
    drawn = as_drawn(state.channel)
    gains = taken(drawn.gains)
    # Only a link model with a memory reads the known gains, to pick its MCS.
    reads_known = bool(parts) and isinstance(parts[0], LinkModel) and parts[0].has_memory
    channel = _Gains(gains, taken(drawn.known) if reads_known else gains)
    return State(episodes, state.clock, channel, parts, constraints, *last_step)


def scores_of(game: Game, drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return the next step's scores (M,) if each of M `drops` took its joint action in `joint`."""
    size = max(1, _CHUNK_GAINS // game.state.channel.gains[0].size)
    scores = np.empty(len(drops))
    for first in range(0, len(drops), size):
        chunk = slice(first, first + size)
        state = _of_drops(game.state, drops[chunk])
        powers = joint[chunk]
        if state.parts and isinstance(part := state.parts[-1], Decisions):
            part = part.choosing(part.actions.entries_in(powers))
            state = state.with_channel(part.applied_to(state.channel), (*state.parts[:-1], part))
            powers = part.actions.powers_in(powers)
        scores[chunk] = _ue_scores(game, state, powers).sum(axis=1)
    return scores


def _ue_scores(game: Game, state: State, powers: np.ndarray) -> np.ndarray:
    settings = game.rules.score_settings
    if not any(isinstance(part, Utility) for part in state.parts):
        result = compute_step(game.network, settings, state.constraints, state.channel.gains, powers)
        if state.parts and isinstance(link := state.parts[0], LinkModel):
            link.apply_to_step(state, result, {}, settings)
        return result.rewards
    result = compute_step(game.network, game.reward_settings, state.constraints, state.channel.gains, powers)
    return utility_rewards(settings, state.constraints.weight, state.info_if(result))
