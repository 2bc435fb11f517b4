"""TorchRL's QMIX, or with --vdn its VDN, on the team reward. It needs discrete actions."""

from argparse import Namespace

import reference
import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs.utils import ExplorationType, set_exploration_type
from torchrl.modules import EGreedyModule, QMixer, QValueModule, VDNMixer
from torchrl.objectives import SoftUpdate
from torchrl.objectives.multiagent import QMixerLoss

import d2d_gym

SEEN, ACTION, REWARD = (("agents", key) for key in ("observation", "action", "reward"))
VALUES, CHOSEN = ("agents", "action_value"), ("agents", "chosen_action_value")


def mixer(ues: int, state_size: int, is_vdn: bool) -> nn.Module:
    """Return the module that makes the team's value of the UEs' own."""
    if is_vdn:
        return TensorDictModule(VDNMixer(ues, "cpu"), [CHOSEN], ["chosen_action_value"])
    # The state has over a thousand entries, which would make the mixer's own layers slow.
    summary = nn.Sequential(nn.Linear(state_size, 32), nn.LayerNorm(32))
    return TensorDictSequential(
        TensorDictModule(summary, ["state"], ["summary"]),
        TensorDictModule(QMixer((32,), 16, ues, "cpu"), [CHOSEN, "summary"], ["chosen_action_value"]),
    )


def train(flags: Namespace) -> None:
    env = d2d_gym.agents.TorchRLEnv(flags.cells, scenario=flags.env, reward="team")
    env.set_seed(flags.seed)
    discrete_levels = env.full_action_spec[ACTION]
    if not hasattr(discrete_levels, "n"):
        raise d2d_gym.InputError(f"{flags.env} has continuous actions; use D2DUnderlayDiscrete-v0.")
    run = reference.Run("vdn" if flags.vdn else "qmix", flags)
    _, ues, features = env.observation_spec[SEEN].shape
    network = reference.mlp(features, flags.width, flags.width, discrete_levels.n)
    greedy = TensorDictSequential(
        TensorDictModule(network, [SEEN], [VALUES]),
        QValueModule("categorical", VALUES, out_keys=[ACTION, VALUES, CHOSEN]),
    )
    rounds = max(1, flags.steps // (flags.cells * ues))
    explorer = EGreedyModule(discrete_levels, flags.epsilon, 0.01, max(1, rounds // 2), action_key=ACTION)
    team = mixer(ues, env.observation_spec["state"].shape[-1], flags.vdn)
    loss = QMixerLoss(greedy, team, loss_function="smooth_l1", action_space="categorical")
    loss.make_value_estimator(gamma=flags.gamma)
    targets = SoftUpdate(loss, tau=flags.tau)
    optimiser = torch.optim.Adam(loss.parameters())
    replay = ReplayBuffer(storage=LazyTensorStorage(flags.buffer), batch_size=flags.batch)

    now = env.reset()
    for done in range(rounds):
        run.log(done * flags.cells * ues, network, "values")
        optimiser.param_groups[0]["lr"] = flags.learning_rate * (1 - done / rounds)
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            move, now = env.step_and_maybe_reset(explorer(greedy(now)))
        explorer.step()
        kept = move.select(SEEN, ACTION, "state", ("next", SEEN), ("next", "state"), ("next", "done"))
        kept["next", "reward"] = flags.reward_factor * move["next", REWARD].sum(dim=1)
        # With --finite nothing follows the last step, as with a single packet.
        kept["next", "terminated"] = move["next", "done" if flags.finite else "terminated"]
        replay.extend(kept)
        optimiser.zero_grad()
        loss(replay.sample())["loss"].backward()
        nn.utils.clip_grad_norm_(loss.parameters(), 10)
        optimiser.step()
        targets.step()
    run.finish(rounds * flags.cells * ues, network, "values")


if __name__ == "__main__":
    reference.main(
        train, vdn=False, reward_factor=0.1, gamma=0.0, finite=False, learning_rate=2e-3, cells=32, batch=128,
        width=64, buffer=20_000, epsilon=0.5, tau=0.01,
    )  # fmt: skip
