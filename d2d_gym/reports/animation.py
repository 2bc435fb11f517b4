"""One scoring episode of a policy, as a GIF or as a PNG of its last step."""

from pathlib import Path

from PIL import Image

from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.envs.base import METADATA
from d2d_gym.envs.rendering import frame
from d2d_gym.game.drops import Drops
from d2d_gym.policies.looped import recorded
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.draws import check_seed
from d2d_gym.scoring.rollout import steps_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.files import atomic_write, check_output

MAX_FRAMES = 500


def draw_episode(policy: Policy, setup: ScoringSetup, seed: int, path: Path) -> None:
    rules = setup.rules
    kind = path.suffix[1:].lower()
    if kind not in ("png", "gif"):
        raise InputError(f"Cannot draw to {path}; name a .png or .gif file.")
    if kind == "gif" and rules.episode_length > MAX_FRAMES:
        raise InputError(
            f"A GIF can show at most {MAX_FRAMES} steps. Set episode_length to {MAX_FRAMES} or less."
        )
    check_output(path)
    # With closed=False, packets keep arriving, so that the last frame does not show empty queues.
    recording = None if setup.dataset is None else setup.dataset.validation[:1]
    drops = Drops(1, check_seed(seed), recording=recording, closed=False)
    frames = []
    game = drops.start(setup.scenario, 0, 1)
    for _ in steps_of(recorded(policy, drops), game):
        if kind == "gif" or game.over:
            frames.append(Image.fromarray(frame(game)))
    animation = {"append_images": frames[1:], "duration": 1000 // METADATA["render_fps"], "loop": 0}
    with atomic_write(path) as file:
        frames[0].save(file, kind, save_all=kind == "gif", **animation if kind == "gif" else {})
