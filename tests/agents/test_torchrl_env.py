"""The TorchRL view, and the scores of policies that play through it."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded
from helpers import IDS, LONG_RUN, VEHICLES, RandomDynamics, own_and_heard, python
from tensordict.nn import TensorDictModule
from torchrl import envs

import d2d_gym
from d2d_gym import InputError, evaluate, own_loop, per_agent, per_ue, through
from d2d_gym.agents import TorchRLEnv
from d2d_gym.game.ids import SCENARIOS

SEEN, ACTION, REWARD = (("agents", key) for key in ("observation", "action", "reward"))
CELLS = {name: {"scenario": name} for name in SCENARIOS} | {
    "dynamics": {"dynamics": RandomDynamics()},
    "queued-dynamics": {"scenario": VEHICLES, "dynamics": RandomDynamics(1)},
    "function": {"observation": own_and_heard},
    "global": {"observation": "global", "reward": "harm", "action": "discrete"},
    "opponents": {"opponents": {"cellular": "dinkelbach"}},
}
each_cell = pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)


def seeded(count=3, seed=0, **settings):
    env = TorchRLEnv(count, **settings)
    env.set_seed(seed)
    return env


def linear(features=19, key=SEEN):
    torch.manual_seed(0)
    network = torch.nn.Linear(features, 3)
    network.weight.data *= 0.2
    return TensorDictModule(network, [key], [ACTION])


def score(policy, env=None, episodes=5):
    return evaluate({"x": policy}, env, episodes=episodes).policies["x"]


@each_cell
def test_the_specs_hold(cell):
    env = TorchRLEnv(2, **cell)
    envs.check_env_specs(env)
    last = env.rollout(3)[:, -1]
    assert env.observation_spec.is_in(last["next"].select(*env.observation_keys))


@each_cell
def test_each_cell_plays_as_parallel_env_across_ends_and_partial_resets(cell):
    env = seeded(seed=5, episode_length=4, **cell)
    singles = [d2d_gym.parallel_env(episode_length=4, **cell) for _ in range(3)]
    seen = [single.reset(seed=5 + (index << 32))[0] for index, single in enumerate(singles)]
    now = env.reset()
    ends = []
    for step in range(10):
        if step == 1:
            now = env.reset(now.set("_reset", torch.tensor([[False], [True], [False]])))
            seen[1] = singles[1].reset()[0]
        assert np.array_equal(now[SEEN], [list(rows.values()) for rows in seen])
        assert np.array_equal(now["state"], [single.state() for single in singles])
        move, now = env.step_and_maybe_reset(env.rand_action(now))
        assert move["next", "done"].equal(move["next", "truncated"])
        ends.append(move["next", "truncated"].ravel().tolist())
        for index, (single, own) in enumerate(zip(singles, move, strict=True)):
            seen[index], rewards, *_, infos = single.step(
                dict(zip(single.agents, own[ACTION].numpy(), strict=True))
            )
            assert np.array_equal(own["next", SEEN], list(seen[index].values()))
            assert np.array_equal(own["next", REWARD].ravel(), np.float32(list(rewards.values())))
            assert own["next", "agents", "info", "qos_met"].ravel().tolist() == [
                info["qos_met"] for info in infos.values()
            ]
            if not single.agents:
                seen[index] = single.reset()[0]
    assert [np.flatnonzero(own).tolist() for own in np.transpose(ends)] == [[3, 7], [4, 8], [3, 7]]


def test_seeds_count_and_share_no_drop():
    before = torch.get_rng_state()
    first, again, other = (seeded(8, seed).reset()[SEEN] for seed in (0, 0, 1))
    assert first.equal(again) and len(torch.cat([first, other]).unique(dim=0)) == 16
    new = TorchRLEnv(2)
    assert not copy.deepcopy(new).reset()[SEEN].equal(new.reset()[SEEN])
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("cell", ["D2DUrban-v1", "queued-dynamics", LONG_RUN])
def test_a_copy_has_the_same_future_whatever_is_written_to_the_results(clone, cell):
    env = seeded(**CELLS[cell])
    move = env.rand_step(env.reset())
    twin = clone(env)
    action = move.select(ACTION).clone()
    move.zero_()
    assert (env.step(action.clone()) == twin.step(action.clone())).all()


def test_bad_input_is_refused_and_changes_nothing():
    env, untouched = seeded(episode_length=1), seeded(episode_length=1)
    action = env.full_action_spec.zero()
    with pytest.raises(ResetNeeded):
        env.step(action.clone())
    env.reset(), untouched.reset()
    some = torch.tensor([True, False, True])
    for bad in (action.apply(lambda x: x / 0), action.apply(lambda x: x[..., :2]), action.empty()):
        with pytest.raises(InputError, match="action"):
            env.step(bad)
    with pytest.raises(InputError, match="together"):
        env.step(action.clone().set("_step", some))
    assert (env.step(action.clone()) == untouched.step(action.clone())).all()
    with pytest.raises(ResetNeeded):
        env.step(action.clone())
    with pytest.raises(InputError, match="Did you mean 'episode_length'"):
        TorchRLEnv(episode_lenght=3)


def test_it_plays_the_callers_gains_and_draws_them():
    env = TorchRLEnv(2, render_mode="rgb_array")
    gains = d2d_gym.sample_gains(env.config, 2)
    env.rand_step(env.reset(options={"gains": gains}))
    assert np.array_equal(env.gains, gains) and env.render().std() > 10


def test_a_score_through_it_is_its_hand_loops_return():
    env, actor = TorchRLEnv(4), linear()
    gains = d2d_gym.sample_gains(env.config, 4)
    with torch.no_grad():
        played = env.rollout(20, actor, auto_reset=False, tensordict=env.reset(options={"gains": gains}))
    by_hand = 100 * played["next", REWARD].sum(dim=2).mean().item()
    policies = {"through": through(env, actor), "loop": own_loop(env, lambda: env.rollout(20, actor))}
    for row in evaluate(policies, gains=gains).policies.values():
        assert row["score"] == pytest.approx(by_hand, rel=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TorchRLEnv(3),
        lambda: envs.TransformedEnv(TorchRLEnv(2), envs.RewardSum(in_keys=[REWARD])),
        lambda: envs.SerialEnv(2, lambda: TorchRLEnv(2)),
    ],
    ids=["bare", "transformed", "serial"],
)
def test_every_form_of_a_policy_scores_alike(make):
    actor = linear()
    rows = per_ue(lambda rows: actor.module(torch.tensor(rows)))
    named = per_agent(lambda seen: {name: actor.module(torch.tensor(row)) for name, row in seen.items()})
    env = make()
    expected = pytest.approx(score(rows)["score"], rel=1e-5)
    assert score(own_loop(env, lambda: env.rollout(20, actor)))["score"] == expected
    for policy in (actor, lambda tensordict: actor(tensordict), rows, named):
        assert score(through(env, policy))["score"] == expected
    assert score(actor, env)["score"] == score(rows, env)["score"] == expected
    assert score("se", env)["note"] == ""


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested")
def test_a_serial_env_of_wrappers_is_scored_before_it_was_stepped():
    def act(tensordict):
        for group in ("d2d", "cellular"):
            tensordict[group, "action"] = torch.full((*tensordict[group].shape, 3), 0.2)
        return tensordict

    env = envs.SerialEnv(2, lambda: envs.PettingZooWrapper(d2d_gym.parallel_env(), categorical_actions=False))
    expected = score(lambda seen: np.full(18, 0.2))["score"]
    assert score(through(env, act))["score"] == pytest.approx(expected)
    with pytest.raises(InputError, match='no "agents" group'):
        score(through(env, per_ue(lambda rows: rows[:, :3])))


def test_worker_processes_are_refused_with_the_fix():
    with pytest.raises(InputError, match="runs in this process"):
        own_loop(envs.ParallelEnv(2, TorchRLEnv), print)


@pytest.mark.filterwarnings("ignore:Support of VecNormV2")
def test_a_normaliser_is_frozen_while_it_is_scored():
    normaliser = envs.VecNormV2([SEEN], reduce_batch_dims=True)
    env, actor = envs.TransformedEnv(seeded(2), normaliser), linear()
    env.rollout(20)
    location, scale = normaliser.loc[SEEN].clone(), normaliser.scale[SEEN].clone()
    frozen = per_agent(
        lambda seen: dict(
            zip(
                seen, actor.module((torch.tensor(np.stack([*seen.values()])) - location) / scale), strict=True
            )
        )
    )
    assert score(through(env, actor))["score"] == pytest.approx(score(frozen)["score"], rel=1e-4)
    assert not normaliser.frozen and normaliser.loc[SEEN].equal(location)


def test_a_policy_that_may_read_the_state_knows_the_true_gains():
    env, actor = TorchRLEnv(2, scenario=IDS[2]), linear()
    central = TensorDictModule(lambda rows, state: actor.module(rows), [SEEN, "state"], [ACTION])
    policies = actor, central, lambda tensordict: actor(tensordict)
    rows = [score(through(env, policy)) for policy in policies]
    assert [row["knows"] for row in rows] == ["local", "oracle", "oracle"] and not rows[0]["knows_checked"]
    with pytest.raises(InputError, match=r"through\(env, module\)"):
        score(actor)


@pytest.mark.slow
def test_a_star_import_needs_no_torchrl():
    code = "import sys; sys.modules['torchrl'] = None; from d2d_gym.agents import *; print(train.__name__)"
    assert python(code).split() == ["train"]
