"""The parts of `help()` that all views share.

## Description
A base station serves K cellular UEs on the uplink, one on each channel, and N D2D pairs reuse all K channels.
So there are U = N + K UEs, and L = N + 1 links on a channel. Each UE picks its transmit powers. Its energy
efficiency (EE) is its rate over the power that it consumes, and its QoS is a minimum rate. With S base
stations, U = N + S K and L = N + S. With `fixed_cellular`, only the pairs act and observe.

## Action Space
A value in [-1, 1] sets one power: +1 is the UE's limit, each unit below that is 30 dB less, and -1 is
silence. A UE over its limit is scaled down to it. With `action="discrete"` a UE picks an integer instead:
0 for silence, or `1 + channel * num_levels + level`.

## Observation Space
A UE's row has F = 5K + 4 features in [-10, 10]. P is its limit, g its own gain, I the interference and N0
the noise. Traffic, a battery, `average="episode"`, `link="nr"` and `dynamics` each add features.
`observation="neighbours"` adds the harm that it does on each channel, and `"global"` all gains too.

| index      | feature                | value                              |
|------------|------------------------|------------------------------------|
| 0 to K-1   | usable                 | 1 on the channels that it may use  |
| K to 2K-1  | gain                   | (dB(g P / N0) - 30) / 20           |
| 2K to 3K-1 | interference           | dB((I + N0) / N0) / 20             |
| 3K to 4K-1 | gain over interference | (dB(g P / (I + N0)) - 20) / 20     |
| 4K to 5K-1 | last power             | as an action                       |
| 5K         | role                   | 0 for a pair, 1 for a cellular UE  |
| 5K+1       | last rate              | log2(1 + rate) / 2                 |
| 5K+2       | minimum rate           | log2(1 + min_rate) / 2             |
| 5K+3       | limit                  | dB(P / 0.2 W) / 20                 |

## Rewards
A UE earns `reward_scale * utility` if its QoS is met, and else `-qos_penalty * (1 + shortfall)`.
The shortfall is the share of its minimum rate that it lacks. Its utility is its EE, or with `objective`
its rate or ln(1 + EE).

## Starting State
A new drop: a random draw of all positions and channels. All UEs are silent. `options={"gains": g}` in `reset`
plays your own gains, shape (K, L, L).

## Episode End
An episode is truncated after `episode_length` steps. With a battery or `average="episode"`, the UEs observe
the steps that are left and nothing follows the last one, so that step is also terminated.

## Arguments
- `scenario`: the id whose settings are the defaults. The signature shows those of D2DUnderlay-v0.
- `config`: a `CellConfig` or a scenario file. Each field of `CellConfig` is a keyword too.
- `episode_length`, `observation`, `reward`, `reward_scale`, `qos_penalty`, `action`, `num_levels`,
  `range_db`, `levels_db`, `traffic`: the rules of the game; see docs/environment.md.
- `objective`: "sum_ee", "network_ee", "sum_rate", "fair", "log_rate", or a function of the step.
- `miss_price`: what a missed QoS costs in the score.
- `average`: "step", or "episode" to judge utility and QoS on a UE's means; see docs/long-run.md.
- `dynamics`: a `d2d_gym.Dynamics`, which gives each UE a state of your own; see docs/dynamics.md.
- `controls`: a `d2d_gym.Controls`, which adds decisions other than power; see docs/own-model.md.
- `link`: "shannon", "short-packet", "nr", or a function that gives the rates; see docs/link-models.md.
  Short packets have the settings `block_symbols` and `block_error`. NR has `harq_tries`, `target_bler`,
  `olla_step_db` and `link_adaptation`.
- `gains`: a file or an array to draw the drops from, with `axes`, `variable`, `unit`, `replay`, `held_out`.
- `render_mode`: "rgb_array", "ansi" or "human".

## Example
"""

import inspect
import re
from typing import Any, TypeVar

from d2d_gym.game.settings import takes_settings

T = TypeVar("T")


def _sections(text: str) -> dict[str, str]:
    parts = re.split(r"^## (.*)$", text, flags=re.MULTILINE)
    return dict(zip(["", *parts[1::2]], map(str.strip, parts[::2]), strict=True))


def with_manual(view: T) -> T:
    """Add the shared text to each section of a view's docstring, and the settings to its signature."""
    kind: Any = view
    own = _sections(inspect.cleandoc(kind.__doc__ or ""))
    shared = _sections(__doc__ or "")
    texts = {title: f"{own.get(title, '')}\n\n{shared[title]}".strip() for title in shared if title}
    kind.__doc__ = own[""] + "".join(f"\n\n## {title}\n{text}" for title, text in texts.items())
    takes_settings(kind.__init__)
    return view
