"""Train BenchMARL's MAPPO on a d2d-gym environment. docs/libraries.md says how to install BenchMARL.

python scripts/recipes/benchmarl_task.py [ID] [ENV_STEPS]
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarl.algorithms import MappoConfig
from benchmarl.environments import TaskClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from torchrl.data import Composite
from torchrl.envs import EnvBase

import d2d_gym


def observed(env: EnvBase, key: str) -> Composite:
    """Return the spec of one of the agents' entries, for a single environment."""
    agents = env.full_observation_spec_unbatched["agents"]
    return Composite(agents=Composite({key: agents[key]}, shape=agents.shape))


class D2DTask(TaskClass):
    """A task whose name is an environment id, and whose config holds any keywords of `gym.make`."""

    def _make(self, num_envs: int = 1, device: Any = "cpu") -> EnvBase:
        return d2d_gym.agents.TorchRLEnv(num_envs, device, scenario=self.name, **self.config)

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], EnvBase]:
        def make() -> EnvBase:
            env = self._make(num_envs, device)
            env.set_seed(seed)
            return env

        return make

    def supports_continuous_actions(self) -> bool:
        return self._make().full_action_spec["agents", "action"].dtype.is_floating_point

    def supports_discrete_actions(self) -> bool:
        return not self.supports_continuous_actions()

    def max_steps(self, env: EnvBase) -> int:
        return env.episode_length

    def has_render(self, env: EnvBase) -> bool:
        return False

    def group_map(self, env: EnvBase) -> dict[str, list[str]]:
        return env.group_map

    def observation_spec(self, env: EnvBase) -> Composite:
        return observed(env, "observation")

    def info_spec(self, env: EnvBase) -> Composite:
        return observed(env, "info")

    def state_spec(self, env: EnvBase) -> Composite:
        return Composite(state=env.full_observation_spec_unbatched["state"])

    def action_spec(self, env: EnvBase) -> Composite:
        return env.full_action_spec_unbatched

    def action_mask_spec(self, env: EnvBase) -> None:
        return None

    @staticmethod
    def env_name() -> str:
        return "d2d_gym"


if __name__ == "__main__":
    task = D2DTask(sys.argv[1] if sys.argv[1:] else "D2DUnderlay-v0", {"reward": "harm"})
    config = ExperimentConfig.get_from_yaml()
    config.loggers = ["csv"]  # and not wandb
    config.render = False
    config.evaluation = False
    config.save_folder = "runs"
    config.max_n_frames = int(sys.argv[2]) if sys.argv[2:] else 300_000
    config.on_policy_n_envs_per_worker = 100
    config.on_policy_collected_frames_per_batch = 2000
    config.on_policy_n_minibatch_iters = 4
    config.gamma = 0.0  # a reward depends only on the current step
    config.lr = 1e-3
    Path(config.save_folder).mkdir(exist_ok=True)
    network = MlpConfig.get_from_yaml()
    network.num_cells = [64, 64]
    experiment = Experiment(task, MappoConfig.get_from_yaml(), network, seed=0, config=config)
    experiment.run()
    policy = d2d_gym.through(task._make(100), experiment.policy)
    print(d2d_gym.evaluate({"mappo": policy, "dinkelbach": "dinkelbach"}))
