"""Score the hand-made parts of the channel network alone, with no learned weight. See docs/agents.md.

python scripts/agent_parts.py
"""

import numpy as np

import d2d_gym
from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.settings import resolve
from d2d_gym.learned.networks.channel_features import FILLING
from d2d_gym.learned.networks.channel_net import FIRST_ACTION, OUTPUTS, POWER, power_of
from d2d_gym.learned.networks.channel_reader import FeatureReader, Inputs
from d2d_gym.support.markup import markdown

# The level at which the feature of the water-filling step is clipped.
_NO_POWER = -2.0


def parts(env: str, level: str, with_filling: bool) -> object:
    """Return the untrained network as a policy. Its water-filling step may set the free power."""
    scenario = resolve(env, observation=level)
    reader = FeatureReader(scenario, Inputs(memory=False))

    def act(rows: np.ndarray) -> np.ndarray:
        actions = np.full((len(rows), scenario.config.num_channels), SILENT)
        for batch in reader.batches(rows, None):
            outputs = np.zeros((*batch.enough.shape, len(OUTPUTS)))
            feature = batch.inputs[..., FILLING]
            if with_filling:
                action = np.where(feature > _NO_POWER, 1 + 20 * feature / DB_PER_UNIT, 2 * SILENT)
                outputs[..., POWER] = (action - FIRST_ACTION) / 0.1
            own = power_of(outputs, batch.enough, np).clip(-1, 1)
            actions[batch.places] = batch.vectors_for(own, scenario.config.num_channels)
        return actions

    return d2d_gym.per_ue(act, level)


if __name__ == "__main__":
    table = [["id", "knows", "inversion, constant power", "inversion, water-filling", "the trained agent"]]
    for env in ("D2DUnderlay-v0", "D2DUnderlayCrowded-v0"):
        for level in ("local", "neighbours"):
            policies = {"a": parts(env, level, False), "b": parts(env, level, True), "c": f"learned-{level}"}
            scores = d2d_gym.evaluate(policies, env).policies
            table.append([env, level, *(f"{scores[name]['score_vs_nash']:.3f}" for name in policies)])
    print(markdown(table))
