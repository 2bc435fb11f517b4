"""One PPO policy for all agents of the PettingZoo Parallel API, through SuperSuit."""

import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

import d2d_gym

agents = supersuit.pettingzoo_env_to_vec_env_v1(d2d_gym.parallel_env())
env = VecMonitor(supersuit.concat_vec_envs_v1(agents, 4, base_class="stable_baselines3"))
# SuperSuit's vector env cannot be seeded through SB3, so PPO gets no seed here.
model = PPO("MlpPolicy", env, n_steps=40, batch_size=256, gamma=0, learning_rate=1e-3)
model.learn(40_000)
print(d2d_gym.evaluate([model, "random"], episodes=200))
