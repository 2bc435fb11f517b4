"""`own_loop`, the meter under it, and whatever else a user's loop may do, read or pass."""

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import IDS, SOLO, TINY, TRAFFIC
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from user_wrappers import Structured, wrapper

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, own_loop, per_agent, per_ue, sample_gains, through
from d2d_gym.agents import train
from d2d_gym.policies import users

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
GAINS = sample_gains(CellConfig(), 5, 3)


def by_hand(env, choose):
    """Each episode's sum EE, from the public interface alone."""
    found = []
    for gains in GAINS:
        seen, sums = env.reset(options={"gains": gains})[0], []
        for _ in range(20):
            seen, *_, info = env.step(choose(seen))
            sums.append(info["ee"].sum())
        found.append(np.mean(sums))
    return pytest.approx(found, rel=1e-4)


def scored(policy, env=None, **settings):
    return evaluate({"p": policy}, env, gains=GAINS, **settings).episodes["p"]["sum_ee"]


def row_of(policy, env=None, **settings):
    return evaluate({"p": policy}, env, episodes=2, **settings).policies["p"]


def rule(seen):
    return np.tanh(seen[..., :18] / 3)


def episode(env, steps=20, **how):
    seen = env.reset(**how)[0]
    for _ in range(steps):
        seen = env.step(rule(seen))[0]


def untrained(algorithm, env):
    model = algorithm("MlpPolicy", env, seed=0, device="cpu")
    model.policy.action_net.weight.data *= 50  # so that its actions follow what it sees
    return model


def best_channel_only(env):
    allowed = np.ones((8, 28), bool)
    allowed[:5] = (np.arange(28) - 1) // 9 == np.diagonal(env.unwrapped.gains, 0, 1, 2).argmax(0)[:5, None]
    return allowed.ravel()


def masked():
    return ActionMasker(Monitor(gym.make(IDS[0], action="discrete")), best_channel_only)


VECTORS = {
    "one": lambda make: make(),
    "vector": lambda make: DummyVecEnv([make] * 3),
    "workers": lambda make: SubprocVecEnv([make] * 2, "fork"),
}


@pytest.mark.parametrize("vector", VECTORS.values(), ids=VECTORS)
def test_evaluate_policy_of_sb3_gives_the_hand_loops_score(vector):
    single, env = gym.make(IDS[0]), vector(lambda: Monitor(gym.make(IDS[0])))
    model = untrained(PPO, single)
    found = scored(own_loop(env, lambda: evaluate_policy(model, env, n_eval_episodes=4)))
    env.close()
    assert found == by_hand(single, lambda seen: model.predict(seen, deterministic=True)[0])


@pytest.mark.slow
@pytest.mark.parametrize("vector", VECTORS.values(), ids=VECTORS)
def test_a_masked_model_gets_its_masks_in_every_loop(vector):
    single, env = masked(), vector(masked)
    model = untrained(MaskablePPO, single)

    def choose(seen):
        return model.predict(seen, deterministic=True, action_masks=single.action_masks())[0]

    expected = by_hand(single, choose)
    assert scored(own_loop(env, lambda: evaluate_masked(model, env, n_eval_episodes=4))) == expected
    assert scored(through(env, model)) == expected and scored(model, env) == expected
    assert by_hand(single, lambda seen: model.predict(seen, deterministic=True)[0]).expected != expected
    env.close()
    model.env = None
    with pytest.raises(InputError, match="without its action masks"):
        scored(model, action="discrete")


@pytest.mark.parametrize("env_id", [IDS[0], IDS[2], TRAFFIC])
def test_a_loop_meets_the_scoring_drops_whatever_its_seed(env_id):
    env = gym.make(env_id)
    loop = own_loop(env, lambda: [env.reset(), episode(env, env.unwrapped.episode_length, seed=7)])
    episodes = evaluate({"loop": loop, "function": rule}, env_id, episodes=3).episodes
    np.testing.assert_array_equal(episodes["loop"]["sum_ee"], episodes["function"]["sum_ee"])
    assert len(set(episodes["loop"]["sum_ee"])) == 3


def test_a_step_of_six_values_needs_the_users_own_loop():
    class Safe(gym.Wrapper):
        def step(self, action):
            seen, reward, terminated, truncated, info = self.env.step(action)
            return seen, reward, info["cost"], terminated, truncated, info

    env = Safe(gym.make(IDS[0]))
    assert scored(own_loop(env, lambda: episode(env))) == by_hand(env, rule)
    with pytest.raises(InputError, match=r"6 values.*own_loop"):
        scored(through(env, rule))


@pytest.mark.parametrize(
    ("play", "cause"),
    [
        (lambda env: episode(env, options={"gains": GAINS[0]}), "its own gains"),
        (lambda env: episode(env, 12), "after 12 of 20 steps"),
        (lambda env: [episode(env, 12), episode(env)], "after 12 of 20 steps"),
        (lambda env: episode(gym.make(IDS[0])), "finished no episode"),
        (lambda env: None, "finished no episode"),
    ],
)
def test_a_loop_that_cannot_be_scored_is_refused_and_its_env_goes_on(play, cause):
    env, twin = gym.make(IDS[0]), gym.make(IDS[0])
    for each in (env, twin):
        episode(each, 3, seed=1)
    with pytest.raises(InputError, match=cause):
        evaluate(own_loop(env, lambda: play(env)), episodes=3)
    np.testing.assert_array_equal(env.step(np.zeros(18))[0], twin.step(np.zeros(18))[0])


def test_a_model_under_a_time_limit_is_refused_or_scored_on_that_length():
    env = gym.make(IDS[2], max_episode_steps=10)
    model = untrained(PPO, env)
    with pytest.raises(InputError, match="episode_length=10"):
        row_of(through(env, model))
    assert row_of(through(env, model), episode_length=10)["sum_ee"] > 0


@pytest.mark.parametrize(
    ("wrap", "is_batched"),
    [
        (lambda env: env, True),
        (lambda env: DummyVecEnv([lambda: Monitor(gym.wrappers.NormalizeReward(env))]), True),
        (lambda env: gym.wrappers.TimeLimit(gym.wrappers.ClipAction(env), 20), True),
        (lambda env: gym.wrappers.TransformObservation(env, lambda seen: seen, None), False),
        (type("Monitor", (gym.Wrapper,), {}), False),
    ],
)
def test_a_model_is_scored_in_a_batch_only_behind_layers_that_are_known_to_be_transparent(
    wrap, is_batched, monkeypatch
):
    bare = gym.make(IDS[0])
    model, batches = untrained(PPO, bare), []
    expected = by_hand(bare, lambda seen: model.predict(seen, deterministic=True)[0])
    act = users.UserPolicy.act
    monkeypatch.setattr(users.UserPolicy, "act", lambda p, seen: batches.append(len(seen)) or act(p, seen))
    assert scored(model, wrap(gym.make(IDS[0]))) == expected
    assert batches == [len(GAINS)] * 20 * is_batched


def test_a_tuple_of_two_parts_is_an_action():
    space = spaces.Tuple([spaces.MultiBinary(18), spaces.Box(-1, 1, (18,))])
    env = gym.wrappers.TransformAction(gym.make(IDS[0]), lambda a: np.where(a[0], a[1], -1), space)

    def policy(seen):
        return np.arange(18) % 4 > 0, rule(seen)

    assert scored(through(env, policy)) == by_hand(env, policy)


def test_wrappers_get_tensors_and_the_callers_no_grad():
    class Tensors(gym.Wrapper):
        layer = torch.nn.Linear(152, 152)

        def step(self, action):
            seen, *rest = self.env.step(action.numpy())
            return self.layer(torch.as_tensor(seen)).numpy(), *rest

    env, policy = Tensors(gym.make(IDS[0])), lambda seen: torch.as_tensor(rule(seen))
    with torch.no_grad():
        assert scored(through(env, policy)) == by_hand(env, policy)


def test_a_function_beside_its_env_reads_the_scored_drop():
    env = gym.make(IDS[0])

    def inversion(seen):
        return env.unwrapped.encode_powers(np.minimum(1e-5 / np.diagonal(env.unwrapped.gains, 0, 1, 2), 0.05))

    assert scored(inversion, env) == by_hand(env, inversion)
    with pytest.raises(InputError, match="not running the scored drops"):
        row_of(inversion)


class LastTwoRates:
    def __call__(self, known):
        now = np.log1p(known.rate)
        before, self.before = self.before if known.powers.any() else 0 * now, now
        return np.dstack([now, before])


def by_link(rows):
    return np.column_stack([rows[:5].T, np.diag(rows[5:])]).ravel()


def test_an_observation_function_is_called_once_a_step():
    def act(rows):
        return np.tanh(0.3 * rows[:, :1] - 0.6 * rows[:, 1:] + 0.2).repeat(3, axis=1)

    joint, env = (
        gym.make(IDS[0], observation=LastTwoRates()),
        d2d_gym.parallel_env(observation=LastTwoRates()),
    )
    expected = by_hand(joint, lambda seen: by_link(act(seen.reshape(8, 2))))
    mine = through(env, per_ue(act))
    assert scored(mine, env) == expected and scored(per_agent({"d2d": mine, "cellular": mine})) == expected


def test_a_run_keeps_its_observation_function_and_knows_a_namesake(tmp_path, few_validations):
    own, other = (lambda known, scale=scale: scale * np.log1p(known.rate)[..., None] for scale in (0.1, 10))
    run = train(tmp_path / "run", observation=own, **TINY)
    right = row_of(run, observation=own)
    kept = row_of(through(d2d_gym.parallel_env(observation=own), run), observation=other)
    assert (kept["sum_ee"], kept["note"], right["note"]) == (right["sum_ee"], "", "")
    assert "gives other values" in row_of(run, observation=other)["note"]


def test_a_team_gets_dict_observations():
    env = wrapper("parallel", Structured)(d2d_gym.parallel_env(action="discrete"))

    def one(seen):
        return 5 + 9 * int(seen["half"][3:6].argmax())

    whole = scored(through(env, per_agent(lambda seen: {agent: one(own) for agent, own in seen.items()})))
    np.testing.assert_array_equal(scored(through(env, per_agent({"d2d": one, "cellular": one}))), whole)


def test_a_model_with_two_envs_and_an_on_off_schedule_get_a_note():
    quieter = gym.wrappers.TransformAction(gym.make(IDS[0]), lambda action: action / 2, None)
    assert "differ from those used in training" in row_of(untrained(PPO, quieter), gym.make(IDS[0]))["note"]
    assert "0 means 30 dB below" in row_of(lambda seen: np.arange(6) % 2, "D2DAdHoc-v1", num_d2d=6)["note"]


def test_a_loop_among_opponents_plays_its_own_ue():
    env = gym.make(SOLO, agent="d2d_2", opponents="se")

    def play():
        env.reset()
        while not env.step(np.zeros(3))[3]:
            pass

    loop, function = row_of(own_loop(env, play)), row_of(lambda row: np.zeros(3), env)
    assert (loop["own_ee"], loop["knows"]) == (function["own_ee"], "local")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Implicitly cleaning up:ResourceWarning")  # Minari's own
def test_recorders_write_nothing_while_it_is_scored(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "data"))
    collector = minari.DataCollector(gym.make(IDS[0], render_mode="rgb_array", episode_length=3))
    env = gym.wrappers.RecordVideo(collector, str(tmp_path / "videos"), lambda episode: True)
    evaluate(own_loop(env, lambda: episode(env, 3)), episodes=4)
    assert not list((tmp_path / "videos").iterdir()) and collector._storage.total_episodes == 0
    episode(env, 3)
    assert collector._storage.total_episodes == 1
    env.close()
    assert len(list((tmp_path / "videos").iterdir())) == 1


@pytest.mark.parametrize("steps", [5, 20])
def test_envs_in_worker_processes_go_on_where_they_were(steps):
    env, twin = (gym.make_vec(IDS[0], 2, "async") for _ in range(2))
    for each in (env, twin):
        episode(each, steps, seed=4)
    evaluate(through(env, rule), episodes=3)
    for _ in range(25):
        np.testing.assert_array_equal(env.step(np.zeros((2, 18)))[0], twin.step(np.zeros((2, 18)))[0])
    env.close()
    twin.close()
