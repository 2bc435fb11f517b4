"""sb3-contrib's RecurrentPPO, shared by all UEs, on a channel that they know late. Argument: UE steps."""

import sys

from sb3_contrib import RecurrentPPO

import d2d_gym
from d2d_gym.agents import SharedPolicyVecEnv

STEPS = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
env = SharedPolicyVecEnv(16, scenario="D2DUnderlayFading-v0")
model = RecurrentPPO(
    "MlpLstmPolicy", env, learning_rate=lambda left: 3e-3 * max(left, 0), n_steps=20, batch_size=640,
    n_epochs=4, gamma=0, policy_kwargs={"log_std_init": -1.5, "lstm_hidden_size": 64}, seed=0,
)  # fmt: skip
model.learn(STEPS)
print(
    d2d_gym.evaluate({"recurrent": model, "dinkelbach": "dinkelbach"}, env, episodes=min(STEPS // 20, 1000))
)
