"""Faults that users of other environments report, on every view. Those of training are in tests/agents."""

import copy
import pickle
import random
import subprocess

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from helpers import (
    GAUSSIAN,
    IDS,
    LATER_IDS,
    NEW_IDS,
    NEW_RADIO,
    PLANNING_IDS,
    ROAD,
    ROOT,
    TRAFFIC,
    VIEWS,
    Driver,
    MovingControls,
    RandomControls,
    RandomDynamics,
    mixed_utility,
    own_and_heard,
    python,
)
from stable_baselines3.common.vec_env import VecVideoRecorder

from d2d_gym import InputError
from d2d_gym.agents import SharedPolicyVecEnv

MOVING = {"scenario": "D2DUrban-v1", "csi_delay_steps": 1, "csi_error_db": 1}
CELLS = {
    "still": {},
    "moving": MOVING,
    "pairs-alone": {"num_cellular": 0, "num_channels": 2},
    "discrete": {"action": "discrete"},
    "dynamics": {"dynamics": RandomDynamics()},
    "queued-dynamics": {"scenario": "D2DVehicles-v1", "dynamics": RandomDynamics(1)},
    "function": {"observation": own_and_heard},
    "controls": {"controls": MovingControls(), "objective": mixed_utility, "miss_price": 3} | MOVING,
    "discrete-controls": {"controls": RandomControls("cellular", 1, 3), "action": "discrete"},
    "controller": {
        "controls": MovingControls("cell", 3),
        "dynamics": RandomDynamics(),
        "objective": "network_ee",
    },
    "short-packets": {"link": "short-packet", "block_symbols": 100, "reward": "harm"},
    "queued-nr": {"scenario": TRAFFIC, "link": "nr"},
    "poisson": {
        "scenario": TRAFFIC,
        "traffic": "poisson",
        "packet_interval_s": 0.02,
        "max_delay_d2d_s": 0.03,
    },
    **{name: {"scenario": name} for name in (*LATER_IDS, *NEW_IDS, *PLANNING_IDS, GAUSSIAN, NEW_RADIO, ROAD)},
}


@pytest.fixture(params=[(view, cell) for view in VIEWS for cell in CELLS], ids="-".join)
def make(request):
    view, cell = request.param
    longer = {"episode_length": 20} if cell == GAUSSIAN else {}
    return lambda **settings: Driver(view, **CELLS[cell] | longer | settings)


def same(a, b):
    return data_equivalence(a, b, exact=True)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        return [value]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return [array for item in items for array in arrays_in(item)]


def test_seeds_count_and_global_generators_are_untouched(make):
    before = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    driver = make()
    first = driver.play(1)
    assert same(first, driver.play(1)) and same(first, make().play(1))
    assert not same(first[0], driver.play(2)[0])
    new = make()
    assert not same(copy.deepcopy(new).play(None)[0], new.play(None)[0])
    assert pickle.dumps((random.getstate(), np.random.get_state())) == before  # noqa: NPY002


def test_what_is_returned_is_the_callers_own(make):
    clean, vandal, kept = make(), make(), []
    for turn in range(10):
        mine, theirs = (driver.step() if turn else driver.reset(0) for driver in (clean, vandal))
        assert same(mine[:2], theirs[:2])
        kept.append((mine, copy.deepcopy(mine)))
        for array in [*arrays_in(theirs), vandal.env.unwrapped.gains]:
            array[...] = 1
    assert all(same(*pair) for pair in kept)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda driver: pickle.loads(pickle.dumps(driver))])
def test_a_copy_has_the_same_future(make, clone):
    driver = make(render_mode="rgb_array")
    driver.play(0)
    twin = clone(driver)
    assert same(*([each.step(), each.step(), each.play(None)] for each in (driver, twin)))


@pytest.mark.parametrize("fault", [np.nan, np.inf, "shape", "text"])
def test_a_bad_action_raises_and_changes_nothing(make, fault):
    driver, untouched = make(), make()
    driver.reset(0), untouched.reset(0)
    action = np.zeros(driver.shape)
    action.flat[-1] = 0 if isinstance(fault, str) else fault
    with pytest.raises(InputError, match="action"):
        driver.step({"shape": action[..., None], "text": action.astype(str)}.get(fault, action))
    assert same(driver.step(), untouched.step())


def test_a_step_before_reset_raises(make):
    with pytest.raises(gym.error.ResetNeeded):
        make().step()


def test_a_mistyped_keyword_names_the_nearest(make):
    with pytest.raises(InputError, match="Did you mean 'episode_length'"):
        make(episode_lenght=3)


@pytest.mark.slow
def test_spaces_are_final_and_the_callers_objects_unchanged(make):
    limits_w = [0.5, 1, 1, 1, 2]
    driver = make(num_d2d=5, max_power_d2d_w=limits_w)

    def spaces():
        both = driver.env.observation_space, driver.env.action_space
        return [space("d2d_0") if callable(space) else space for space in both]

    before, copies = spaces(), copy.deepcopy(spaces())
    driver.play(0)
    assert all(a is b for a, b in zip(before, spaces(), strict=True)) and copies == spaces()
    assert limits_w == [0.5, 1, 1, 1, 2]


@pytest.mark.parametrize("noise_w", [1e-30, 1e6])
def test_observations_stay_in_bounds(make, noise_w):
    qos = (
        {"min_rate_d2d": 1e12} if make().env.unwrapped.traffic == "full-buffer" else {"packet_d2d_bits": 1e12}
    )
    driver = make(noise_power_w=noise_w, observation="global", max_power_d2d_w=1e6, **qos)
    for result in driver.play(0)[1:]:
        assert all(a.dtype == np.float32 and abs(a).max() <= 10 for a in arrays_in(result[0]))


@pytest.mark.parametrize("cell", CELLS)
def test_two_training_seeds_share_no_drop(cell):
    def drops(seed):
        env = SharedPolicyVecEnv(16, **CELLS[cell])
        env.seed(seed)
        return [(env.reset(), env.gains[:, 0, 0, 0])[1] for _ in range(16)]

    assert len(np.unique([drops(0), drops(1)])) == 512


@pytest.mark.parametrize("env_id", [*PLANNING_IDS, NEW_RADIO])
def test_the_last_observation_reaches_each_row_that_holds_the_clock(env_id):
    env, joint = SharedPolicyVecEnv(1, scenario=env_id, episode_length=2), gym.make(env_id, episode_length=2)
    env.seed(0), env.reset(), joint.reset(seed=0)
    returns = 0
    for last in (False, True):
        rows, rewards, dones, infos = env.step(np.ones((env.num_envs, *env.action_space.shape)))
        final = joint.step(np.ones(joint.action_space.shape))[0]
        returns += rewards
        assert dones.tolist() == [last] * env.num_envs and not any(
            info["TimeLimit.truncated"] for info in infos
        )
    assert np.array_equal(np.ravel([info["terminal_observation"] for info in infos]), final)
    assert np.array_equal(rows.ravel(), joint.reset()[0])
    # The two rewards are in float32, and nearly cancel.
    rounding = np.finfo(np.float32).eps * (abs(rewards) + abs(returns - rewards))
    assert (
        abs([info["episode"]["r"] for info in infos] - returns.mean(dtype=float)) <= rounding.mean()
    ).all()


@pytest.mark.parametrize("cell", [cell for cell in CELLS if cell not in (*PLANNING_IDS, NEW_RADIO)])
def test_the_last_observation_reaches_each_row(cell):
    env, longer = (SharedPolicyVecEnv(2, episode_length=length, **CELLS[cell]) for length in (2, 3))
    returns, action = 0, np.ones((env.num_envs, *env.action_space.shape), int)
    for each in (env, longer):
        each.seed(0), each.reset()
    for last in (False, True):
        (rows, rewards, dones, infos), final = env.step(action), longer.step(action)[0]
        returns += rewards
        assert dones.tolist() == [info["TimeLimit.truncated"] for info in infos] == [last] * env.num_envs
    assert np.array_equal([info["terminal_observation"] for info in infos], final)
    assert np.array_equal(rows, longer.reset())
    of_cells = returns.reshape(2, -1).mean(axis=1, dtype=float).repeat(env.num_envs // 2)
    np.testing.assert_allclose([info["episode"]["r"] for info in infos], of_cells, rtol=1e-6)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("cell", CELLS)
def test_the_native_vector_env_equals_sync(mode, cell):
    settings = CELLS[cell] | ({"max_interference_w": 1e-12} if cell == "moving" else {})
    native = gym.make_vec(IDS[0], 3, autoreset_mode=mode, episode_length=3, **settings)
    sync = gym.make_vec(IDS[0], 3, "sync", {"autoreset_mode": mode}, episode_length=3, **settings)

    def both(call):
        ours, theirs = call(native), call(sync)
        for info in (ours[-1], theirs[-1]):
            info["final_obs"] = list(info.get("final_obs", ()))
        np.testing.assert_equal(ours, theirs)
        return ours

    both(lambda env: env.reset(seed=[4, 5, 6]))
    native.action_space.seed(0)
    for step in range(22):
        action = native.action_space.sample()
        ended = both(lambda env, action=action: env.step(action))[3]
        if mode is AutoresetMode.DISABLED and ended.any():
            both(lambda env, ended=ended: env.reset(options={"reset_mask": ended}))
        if step in (4, 9):  # puts the cells out of step with each other
            both(
                lambda env, step=step: env.reset(
                    seed=[8, None, 1], options={"reset_mask": np.arange(3) == step % 3}
                )
            )
        if step == 16:
            both(lambda env: env.reset(seed=[3, None, 3]))


@pytest.mark.parametrize("cell", CELLS)
def test_after_a_manual_reset_the_next_action_counts(cell):
    env = gym.make_vec(IDS[0], 2, episode_length=1, **CELLS[cell])
    for _ in range(2):
        env.reset()
        _, rewards, _, truncated, info = env.step(np.ones(env.action_space.shape, int))
        assert truncated.all() and info.get("state", info.get("energy_j", rewards)).all()


WORKERS = """
import gymnasium as gym, numpy as np, d2d_gym
from helpers import MovingControls, RandomDynamics
from stable_baselines3.common.vec_env import SubprocVecEnv

def make(settings):
    env = gym.make("d2d_gym:D2DUnderlay-v0", **settings)
    gains = d2d_gym.sample_gains(env.unwrapped.config, 2000, 0)
    env.threads = d2d_gym.get_num_threads()
    d2d_gym.set_num_threads(2)
    d2d_gym.baselines.solve_nash(env.unwrapped.config, gains)
    return env

parts = dict(num_cellular=0, action="discrete", observation=lambda known: known.gains.sum(axis=1))
for settings in ({}, parts | dict(dynamics=RandomDynamics(), controls=MovingControls(choices=2))):
    expected = make(settings).reset(seed=1)[0]
    for method in ("fork", "forkserver", "spawn"):
        make(settings)
        env = gym.vector.AsyncVectorEnv([lambda: make(settings)], context=method)
        assert np.array_equal(env.reset(seed=1)[0][0], expected) and env.get_attr("threads") == (1,)
        env.step(env.action_space.sample())
        env.close()
        env = SubprocVecEnv([lambda: make(settings)], start_method=method)
        env.seed(1)
        assert np.array_equal(env.reset()[0], expected)
        env.step(np.array([env.action_space.sample()]))
        env.close()
        print(method)
"""


@pytest.mark.slow
def test_worker_processes_after_threaded_kernels():
    assert python(WORKERS, cwd=ROOT / "tests").split() == ["fork", "forkserver", "spawn"] * 2


IDS_IN_WORKERS = """
import gymnasium as gym, numpy as np, d2d_gym
from helpers import NEW_IDS, PLANNING_IDS, drive, on_a_road

d2d_gym.register("Mine-v0", placement=lambda *args: on_a_road(*args), mobility=drive)
for name in (*NEW_IDS, *PLANNING_IDS, "Mine-v0"):
    here = gym.make_vec(name, 1)
    action = here.action_space.sample()
    expected = here.reset(seed=1)[0], here.step(action)[0]
    for method in ("fork", "forkserver", "spawn"):
        env = gym.make_vec(name, 1, "async", {"context": method})
        np.testing.assert_equal((env.reset(seed=1)[0], env.step(action)[0]), expected)
        env.close()
    print(name)
"""


@pytest.mark.slow
def test_worker_processes_know_the_new_ids_and_a_registered_one():
    assert python(IDS_IN_WORKERS, cwd=ROOT / "tests").split() == [*NEW_IDS, *PLANNING_IDS, "Mine-v0"]


@pytest.mark.parametrize("name", [*NEW_IDS, *PLANNING_IDS, GAUSSIAN, ROAD])
def test_a_picture_follows_the_move(name):
    env = gym.make(name, render_mode="rgb_array")
    env.reset(seed=0)
    frames = [env.render()]
    env.step(np.ones(env.action_space.shape, int))
    frames = np.array([*frames, env.render()], float)
    assert frames.std(axis=(1, 2, 3)).min() > 10 and abs(frames[0] - frames[1]).mean() > 1


@pytest.mark.slow
def test_videos_have_real_frames(tmp_path):
    import imageio_ffmpeg

    with_state = gym.make(IDS[0], render_mode="rgb_array", dynamics=RandomDynamics(names=["weight"]))
    single = gym.wrappers.RecordVideo(with_state, str(tmp_path / "gym"))
    rows = VecVideoRecorder(
        SharedPolicyVecEnv(1, render_mode="rgb_array", num_cellular=0),
        str(tmp_path / "sb3"),
        lambda step: step == 0,
    )
    for env, shape in ((single, 18), (rows, (5, 3))):
        env.reset()
        for level in (-0.5, 0.5):
            env.step(np.full(shape, level, np.float32))
        env.close()
    videos = list(tmp_path.glob("*/*.mp4"))
    assert len(videos) == 2
    for video in videos:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-i", video, "-f", "rawvideo", "-pix_fmt", "gray", "-"]
        pixels = subprocess.run(command, capture_output=True, check=True).stdout
        frames = np.frombuffer(pixels, np.uint8).reshape(-1, 480, 960).astype(float)
        assert (
            len(frames) >= 3 and frames.std(axis=(1, 2)).min() > 10 and abs(frames[0] - frames[-1]).mean() > 3
        )
