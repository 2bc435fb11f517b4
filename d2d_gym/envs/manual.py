"""The sections of `help(env)` that all environments share.

## Description
A base station serves K cellular UEs (user equipment) on the uplink, one on each channel, and N
device-to-device (D2D) pairs reuse all K channels. There are U = N + K UEs, and L = N + 1 links per channel.
With S base stations, U = N + S K and L = N + S.

Each UE chooses its transmit powers. A UE's energy efficiency (EE) is its rate divided by the power that it
consumes, and its quality of service (QoS) requirement is a minimum rate. With `fixed_cellular`, only the D2D
pairs act and observe.

## Action Space
Each value in [-1, 1] sets one transmit power, linearly in dB: +1 is the UE's power limit, 0 is 30 dB below
the limit, and -1 is silence. If a UE's total power exceeds its limit, its powers are scaled down to the
limit. With `action="discrete"`, each UE chooses an integer instead: 0 for silence, or
`1 + channel * num_levels + level` to transmit on one channel at one power level.

## Observation Space
A UE's observation has F = 5K + 4 features in [-10, 10]. In the table, P is the UE's power limit, g is its
direct channel gain, I is the interference that it measured, and N0 is the noise power.

| index      | feature                | value                              |
|------------|------------------------|------------------------------------|
| 0 to K-1   | usable                 | 1 on channels that the UE may use  |
| K to 2K-1  | gain                   | (dB(g P / N0) - 30) / 20           |
| 2K to 3K-1 | interference           | dB((I + N0) / N0) / 20             |
| 3K to 4K-1 | gain over interference | (dB(g P / (I + N0)) - 20) / 20     |
| 4K to 5K-1 | last power             | encoded as an action               |
| 5K         | role                   | 0 for a pair, 1 for a cellular UE  |
| 5K+1       | last rate              | log2(1 + rate) / 2                 |
| 5K+2       | minimum rate           | log2(1 + min_rate) / 2             |
| 5K+3       | power limit            | dB(P / 0.2 W) / 20                 |

Traffic, a battery, `average="episode"`, `link="nr"` and `dynamics` each add features.
`observation="neighbours"` adds the harm that the UE causes on each channel, which is the utility that the
other UEs lose per watt. `observation="global"` adds the harm and all channel gains.

## Rewards
A UE's reward is `reward_scale * utility` if its QoS is met, and `-qos_penalty * (1 + shortfall)` otherwise.
The shortfall is the fraction of its minimum rate that the UE fails to reach. The utility is the UE's EE,
unless `objective` selects another one, such as the rate or ln(1 + EE).

## Starting State
Each episode starts with a new drop, which is a random draw of all positions and channels. All UEs start
silent. To use your own gains `g`, with shape (K, L, L), call `reset(options={"gains": g})`.

## Episode End
An episode is truncated after `episode_length` steps. With a battery or `average="episode"`, the task has a
finite horizon and the UEs observe the remaining time, so the last step is also marked as terminated.

## Arguments
- `scenario`: the environment id that supplies the defaults. The signature shows those of D2DUnderlay-v0.
- `config`: a `CellConfig` or a scenario file. Each field of `CellConfig` can also be passed as a keyword.
- `episode_length`: the number of steps in an episode.
- `observation`: "local", "neighbours", "global", or your own function; see docs/environment.md.
- `reward`, `reward_scale`, `qos_penalty`: the reward and its coefficients; see docs/environment.md.
- `action`: "continuous" or "discrete". `num_levels` and `range_db`, or `levels_db`, set the discrete levels.
- `traffic`: the model of packet arrivals; see docs/traffic.md.
- `objective`: "sum_ee", "network_ee", "sum_rate", "fair", "log_rate", or a function of the step.
- `miss_price`: the penalty in the score for each missed QoS.
- `average`: "step", or "episode" to compute utility and QoS from a UE's episode means; see docs/long-run.md.
- `dynamics`: a `d2d_gym.Dynamics`, which adds custom state to each UE; see docs/dynamics.md.
- `controls`: a `d2d_gym.Controls`, which adds decisions other than power; see docs/own-model.md.
- `link`: "shannon", "short-packet", "nr", or a function that returns the rates; see docs/link-models.md.
  "short-packet" has the settings `block_symbols` and `block_error`. "nr" has `harq_tries`, `target_bler`,
  `olla_step_db` and `link_adaptation`.
- `gains`: a file or an array of gains to draw the drops from. Its options are `axes`, `variable`, `unit`,
  `replay` and `held_out`; see docs/files.md.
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


def with_manual(env_class: T) -> T:
    """Add the shared text to each section of a class's docstring, and the settings to its signature."""
    kind: Any = env_class
    specific = _sections(inspect.cleandoc(kind.__doc__ or ""))
    shared = _sections(__doc__ or "")
    texts = {title: f"{specific.get(title, '')}\n\n{shared[title]}".strip() for title in shared if title}
    kind.__doc__ = specific[""] + "".join(f"\n\n## {title}\n{text}" for title, text in texts.items())
    takes_settings(kind.__init__)
    return env_class
