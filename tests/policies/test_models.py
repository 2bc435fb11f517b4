"""SB3 models, live and saved, with and without the wrappers that they learned behind."""

import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from helpers import IDS, SOLO, python
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, make_policy, sample_gains, through
from d2d_gym.agents import SharedPolicyVecEnv

GAINS = sample_gains(CellConfig(), 3, 0)
BRIEF = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def sum_ee(*args, key="sum_ee", **settings):
    (score,) = evaluate(*args, gains=GAINS, **settings).policies.values()
    return pytest.approx(score[key], rel=1e-6)


def own_loop(model, env):
    """Over an SB3 `VecEnv` of one cell: the EE of all its rows, summed."""
    sums = []
    for gains in GAINS:
        env.set_options({"gains": gains})
        seen, state, starts = env.reset(), None, np.ones(env.num_envs, bool)
        for _ in range(20):
            action, state = model.predict(seen, state, starts, deterministic=True)
            seen, _, starts, infos = env.step(action)
            sums.append(np.sum([info["ee"] for info in infos]))
    return np.mean(sums)


def sensitive(model):
    """An untrained policy barely reacts to its observation, and would score the same under any wrapper."""
    model.policy.action_net.weight.data *= 30
    return model


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("make", [lambda: make_vec_env(IDS[0]), SharedPolicyVecEnv], ids=["joint", "shared"])
def test_vec_normalize_counts_live_and_saved_or_is_refused(tmp_path, algorithm, make):
    env = VecNormalize(make())
    model = algorithm("MlpPolicy", env, **(BRIEF if algorithm is PPO else {"buffer_size": 800})).learn(64)
    model.save(tmp_path / "model")
    scored = [sum_ee(model), sum_ee(model, env), sum_ee(through(env, model)), sum_ee(model, gym.make(IDS[0]))]
    assert env.training
    env.training = False
    expected = own_loop(model, env)
    assert scored == [expected] * 4 and sum_ee(through(make(), model)) != expected
    for lost in (tmp_path / "model.zip", algorithm.load(tmp_path / "model")):
        with pytest.raises(InputError, match=r"VecNormalize\.load"):
            evaluate(lost)
        assert sum_ee(lost, env) == expected
    env.save(tmp_path / "vecnormalize.pkl")
    assert [sum_ee(tmp_path / "model"), sum_ee(tmp_path / "model.zip")] == [expected] * 2


def test_a_zip_takes_no_statistics_that_belong_to_another(tmp_path):
    env = VecNormalize(make_vec_env(IDS[0]))
    model = PPO("MlpPolicy", env, **BRIEF).learn(32)
    for steps in (32, 64):
        model.save(tmp_path / f"rl_model_{steps}_steps")
    env.save(tmp_path / "rl_model_vecnormalize_32_steps.pkl")
    assert "_32_steps.pkl" in str(evaluate(tmp_path / "rl_model_32_steps.zip", episodes=2))
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(tmp_path / "rl_model_64_steps.zip")


def test_normalised_rewards_need_no_statistics(tmp_path):
    model = PPO("MlpPolicy", VecNormalize(make_vec_env(IDS[0]), norm_obs=False), **BRIEF).learn(32)
    model.save(tmp_path / "model")
    assert sum_ee(tmp_path / "model.zip") == own_loop(model, make_vec_env(IDS[0]))


def test_gymnasiums_running_statistics_must_come_with_their_env(tmp_path):
    env = gym.wrappers.NormalizeObservation(gym.make(IDS[0]))
    model = sensitive(PPO("MlpPolicy", env, **BRIEF).learn(64))
    model.save(tmp_path / "model")
    scored = [sum_ee(model, env), sum_ee(tmp_path / "model.zip", env)]
    env.update_running_mean = False
    assert scored == [own_loop(model, model.get_env())] * 2
    for alone in (model, tmp_path / "model.zip"):
        with pytest.raises(InputError, match=r"through\(env, model\)"):
            evaluate(alone)
    fresh = gym.wrappers.NormalizeObservation(gym.make(IDS[0]))
    with pytest.raises(InputError, match="running statistics are empty"):
        evaluate(model, fresh, episodes=1)


@pytest.mark.parametrize("steps", [30, 40])  # the second ends as an episode does
@pytest.mark.parametrize("wrapper", ["statistics", "frames"])
def test_an_off_policy_model_behind_other_wrappers_needs_no_vec_normalize(tmp_path, wrapper, steps):
    if wrapper == "frames":
        env = VecFrameStack(make_vec_env(IDS[0]), 2)
    else:
        env = make_vec_env(IDS[0], wrapper_class=gym.wrappers.NormalizeObservation)
    model = SAC("MlpPolicy", env, buffer_size=100, seed=0).learn(steps)
    model.save(tmp_path / "model")
    scored = [sum_ee(model, env), sum_ee(tmp_path / "model.zip", env)]
    env.envs[0].update_running_mean = False
    assert scored == [own_loop(model, env)] * 2


def test_a_model_brings_its_own_wrappers_and_is_refused_without_them(tmp_path):
    bare = gym.make(IDS[0])
    env = gym.wrappers.TransformObservation(gym.make(IDS[0]), np.negative, bare.observation_space)
    model = sensitive(PPO("MlpPolicy", env, **BRIEF).learn(32))
    model.save(tmp_path / "model")
    assert sum_ee(model) == own_loop(model, model.get_env())
    for arguments in ((tmp_path / "model.zip",), (model, bare)):
        with pytest.raises(InputError, match="without the wrappers"):
            sum_ee(*arguments)


def test_a_frame_stacked_model(tmp_path):
    env = VecFrameStack(VecNormalize(make_vec_env(IDS[0]), training=False), 3)
    model = sensitive(PPO("MlpPolicy", env, **BRIEF))
    model.save(tmp_path / "model")
    assert [sum_ee(model), sum_ee(tmp_path / "model.zip", env)] == [own_loop(model, env)] * 2
    with pytest.raises(InputError, match=r"evaluate\(model, env\)"):
        evaluate(tmp_path / "model.zip")
    with pytest.raises(InputError, match="5 pairs and 3 cellular UEs, but the scored scenario has 4"):
        evaluate(model, env, num_d2d=4)


def test_envs_in_worker_processes():
    workers = make_vec_env(IDS[0], 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    env = VecFrameStack(workers, 2)
    model = sensitive(PPO("MlpPolicy", env, **BRIEF))
    assert [sum_ee(model), sum_ee(model, env)] == [
        own_loop(model, VecFrameStack(make_vec_env(IDS[0]), 2))
    ] * 2
    env.close()
    workers, own = (
        gym.make_vec(IDS[0], 2, mode, keywords, [gym.wrappers.NormalizeObservation])
        for mode, keywords in (("async", {"context": "fork"}), ("sync", {}))
    )
    for each in (workers, own):
        each.reset(seed=0)
        each.step(np.zeros((2, 18), np.float32))
    scores = [sum_ee(through(each, lambda seen: seen[:, 3:21] / 3)) for each in (workers, own)]
    assert scores[0] == scores[1].expected
    workers.close()
    with pytest.raises(InputError, match="it is closed"):
        through(workers, model)


def test_scoring_writes_nothing_to_a_monitors_log(tmp_path):
    env = gym.wrappers.FrameStackObservation(Monitor(gym.make(IDS[0]), str(tmp_path / "log")), 2)
    evaluate(through(env, lambda seen: seen[0, :18] / 10), episodes=2)
    env.close()
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2


@pytest.mark.parametrize("num_levels", [9, 4])
def test_a_solo_model_plays_its_ue_among_the_opponents(tmp_path, num_levels):
    learners = {"agent": "cellular_1", "opponents": "se"}
    env = gym.make(SOLO, action="discrete", num_levels=num_levels, **learners)
    model = DQN("MlpPolicy", env, buffer_size=100, seed=1).learn(20)
    model.save(tmp_path / "dqn.v1")
    expected = own_loop(model, model.get_env())
    assert expected > 0
    for policy in (model, tmp_path / "dqn.v1", through(env, model), model.predict):
        assert sum_ee(policy, env, key="own_ee") == expected
    assert sum_ee(through(env, model), key="own_ee") == expected
    assert sum_ee(model, SOLO, key="own_ee", action=env.unwrapped._game.rules.action, **learners) == expected


@pytest.mark.parametrize("name", ["TQC", "CrossQ", "ARS", "TRPO", "QRDQN", "RecurrentPPO"])
def test_zips_of_sb3_contrib(tmp_path, name):
    settings = {"action": "discrete"} if name == "QRDQN" else {}
    small = {"buffer_size": 10} if name in ("TQC", "CrossQ", "QRDQN") else {}
    env, policy = gym.make(SOLO, **settings), "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    model = getattr(sb3_contrib, name)(policy, env, seed=0, **small)
    model.save(tmp_path / "model")
    assert sum_ee(tmp_path / "model.zip", env, key="own_ee") == own_loop(model, model.get_env())


def test_a_zip_that_cannot_be_loaded_names_the_real_cause(tmp_path, monkeypatch):
    sb3_contrib.TQC("MlpPolicy", gym.make(SOLO), buffer_size=10).save(tmp_path / "tqc")
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("data", '{"policy_class": {"__module__": "mine"}}')
    (tmp_path / "cut.zip").write_bytes((tmp_path / "tqc.zip").read_bytes()[:999])
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    for name, cause in (("tqc", "pip install sb3-contrib"), ("other", "its own class"), ("cut", "damaged")):
        with pytest.raises(InputError, match=cause):
            evaluate(tmp_path / name)


@pytest.mark.parametrize("normalised", [False, True])
def test_make_policy_passes_a_recurrent_models_state(normalised):
    env = VecNormalize(SharedPolicyVecEnv(), training=False) if normalised else SharedPolicyVecEnv()
    model = sensitive(sb3_contrib.RecurrentPPO("MlpLstmPolicy", env, seed=0))
    expected, bare = own_loop(model, env), SharedPolicyVecEnv()
    assert own_loop(make_policy(model, bare), bare) == pytest.approx(expected, rel=1e-6)
    assert [sum_ee(model), sum_ee(d2d_gym.per_ue(model.predict))] == [expected] * 2


@pytest.mark.slow
def test_the_shared_view_needs_neither_joblib_nor_tensorboard():
    hide = "import sys; sys.modules.update(joblib=None, tensorboard=None)\n"
    assert python(hide + "import d2d_gym; print(d2d_gym.agents.SharedPolicyVecEnv().num_envs)") == "8\n"
