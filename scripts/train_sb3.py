from stable_baselines3 import PPO

import d2d_gym
from d2d_gym.agents import SharedPolicyVecEnv

env = SharedPolicyVecEnv(num_cells=32)  # a row per UE, each with its own reward
quiet = {"log_std_init": -1.5}  # one unit of action is 30 dB, so explore gently
model = PPO("MlpPolicy", env, 2e-3, n_steps=20, batch_size=512, n_epochs=4, gamma=0, policy_kwargs=quiet)
model.learn(400_000)
print(d2d_gym.evaluate({"my-ppo": model, "dinkelbach": "dinkelbach", "random": "random"}))
