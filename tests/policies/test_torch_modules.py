"""Users' torch modules, and the envs of other libraries that they run in."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IDS, SOLO
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.envs import PettingZooWrapper
from torchrl.envs.utils import ExplorationType, exploration_type, set_exploration_type

import d2d_gym
from d2d_gym import evaluate, from_gains, make_policy, own_loop, per_ue, through
from d2d_gym.agents import TorchRLEnv

SEEN, ACTION = ("agents", "observation"), ("agents", "action")


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(19, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))

    def forward(self, rows):
        rows = torch.as_tensor(rows)
        hidden = self.layers(rows.flatten(0, -2)).unflatten(0, rows.shape[:-1])
        return nn.functional.dropout(hidden, training=self.training).tanh()


def row_of(policy, *env, **settings):
    return evaluate({"p": policy}, *env, episodes=4, **settings).policies["p"]


def in_own_loop(network):
    env = d2d_gym.parallel_env()

    def play():
        seen = env.reset()[0]
        while env.agents:
            seen = env.step(
                dict(zip(seen, network(np.stack([*seen.values()])).detach().numpy(), strict=True))
            )[0]

    return own_loop(env, play)


WAYS = {
    "module": per_ue,
    "method": lambda network: per_ue(network.forward),
    "closure": lambda network: per_ue(lambda rows: network(rows)),
    "torchrl": lambda network: through(TorchRLEnv(4), TensorDictModule(network, [SEEN], [ACTION])),
    "own loop": in_own_loop,
    "gains": lambda network: from_gains(lambda gains, config: network(torch.ones(6, 19)).T.abs() / 100),
}


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_module_is_scored_in_eval_mode_and_is_left_as_it_was(way):
    network = Network()
    network.layers[0].eval()
    before = copy.deepcopy(network)
    assert row_of(way(network))["score"] == row_of(way(Network().eval()))["score"]
    assert [each.training for each in network.modules()] == [each.training for each in before.modules()]
    torch.testing.assert_close(network.state_dict(), before.state_dict())


def test_so_it_is_as_an_opponent_and_in_make_policy_while_the_learners_module_trains():
    def rewards(network):
        policy = per_ue(lambda rows: network(rows))
        env, learner = gym.make(SOLO, opponents=policy), nn.Dropout()
        seen = env.reset(seed=0)[0]
        reward = env.step(make_policy(policy, env).predict(seen)[0])[1]
        assert (learner(torch.ones(100)) == 0).any()
        return reward

    assert rewards(Network()) == rewards(Network().eval())


def test_a_torchrl_opponent_leaves_the_learner_its_exploration():
    modes = {"learner": set(), "opponent": set()}

    def recording(name):
        return TensorDictModule(
            lambda rows: modes[name].add(exploration_type()) or rows[..., :3], [SEEN], [ACTION]
        )

    env = TorchRLEnv(4, opponents={"cellular": through(TorchRLEnv(2), recording("opponent"))})
    before = exploration_type()
    with set_exploration_type(ExplorationType.RANDOM):
        env.rollout(5, recording("learner"))
    env.close()
    assert modes == {"learner": {ExplorationType.RANDOM}, "opponent": {ExplorationType.DETERMINISTIC}}
    assert exploration_type() == before


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_actions_in_half_precision(dtype):
    action = torch.full((18,), 0.25, dtype=dtype)
    assert row_of(lambda seen: action)["score"] == row_of(lambda seen: np.full(18, 0.25))["score"]
    env, torchrl = gym.make(IDS[0]), TorchRLEnv(1)
    env.reset(seed=0)
    torchrl.set_seed(0)
    rewards = torchrl.step(torchrl.reset().set(ACTION, torch.full((1, 8, 3), 0.25, dtype=dtype)))[
        "next", "agents", "reward"
    ]
    assert env.step(action)[1] == pytest.approx(float(rewards.mean()))


def test_the_specs_of_torchrl_do_not_follow_the_default_dtype():
    torch.set_default_dtype(torch.float64)
    try:
        env = TorchRLEnv(2)
        assert env.fake_tensordict().apply(lambda x: x)["next", "agents", "reward"].dtype == torch.float32
        assert env.observation_spec["state"].dtype == env.reset()["state"].dtype == torch.float32
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.filterwarnings("ignore")
def test_torchrl_around_the_aec_env_takes_all_turns():
    env = PettingZooWrapper(d2d_gym.aec_env(), categorical_actions=False, use_mask=True)
    modules = [
        TensorDictModule(lambda rows: rows[..., 9:12].tanh(), [(g, "observation")], [(g, "action")])
        for g in env.group_map
    ]
    expected = row_of(through(d2d_gym.aec_env(), lambda row: np.tanh(row[9:12])))["score"]
    assert row_of(through(env, TensorDictSequential(*modules)))["score"] == pytest.approx(expected, rel=1e-5)


class DictsByAgent(gym.Env):
    """An env in the form of RLlib's multi-agent ones."""

    def __init__(self):
        self.par_env = env = d2d_gym.parallel_env()
        self.observation_space = gym.spaces.Dict(env.observation_spaces)
        self.action_space = gym.spaces.Dict(env.action_spaces)

    def reset(self, *, seed=None, options=None):
        return self.par_env.reset(seed=seed, options=options)

    def step(self, actions):
        seen, rewards, *ends, info = self.par_env.step(actions)
        return seen, rewards, *(flags | {"__all__": all(flags.values())} for flags in ends), info


def test_a_gymnasium_env_of_dicts_by_agent():
    policy = per_ue(lambda rows: np.tanh(rows[:, 3:6]))
    assert row_of(through(DictsByAgent(), policy))["score"] == pytest.approx(row_of(policy)["score"])


def test_code_that_holds_the_scored_env_is_never_listed_as_checked():
    def rule(row):
        return np.tanh(row[:3])

    env, joint = gym.make(SOLO), gym.make(IDS[0])
    rows = [row_of(through(env, rule)), row_of(rule, env), row_of(through(joint, lambda seen: seen[:18]))]
    assert [row["knows_checked"] for row in rows] == [False] * 3
    assert row_of(rule, SOLO)["knows_checked"] and row_of("se", env)["knows_checked"]
