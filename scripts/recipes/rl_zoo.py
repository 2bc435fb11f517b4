"""PPO by RL Zoo's own command, with the hyperparameters of rl_zoo.yml. Argument: steps."""

import subprocess
import sys
from pathlib import Path

import d2d_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 400_000
command = "-m rl_zoo3.train --algo ppo --env D2DUnderlay-v0 --gym-packages d2d_gym --seed 0 --eval-freq -1"
command += f" -n {STEPS}"
subprocess.run(
    [sys.executable, *command.split(), "--conf-file", Path(__file__).with_suffix(".yml")], check=True
)

# The Zoo saves its VecNormalize statistics beside the zip, where evaluate finds them.
newest = max(Path("logs/ppo").glob("*/D2DUnderlay-v0.zip"), key=lambda path: path.stat().st_mtime)
print(d2d_gym.evaluate({"zoo-ppo": newest, "dinkelbach": "dinkelbach"}, episodes=min(STEPS // 20, 1000)))
