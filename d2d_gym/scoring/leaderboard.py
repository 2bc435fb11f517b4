"""The leaderboard: every named policy on every environment id, as a Markdown page."""

from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO
from d2d_gym.game.rules import resolve
from d2d_gym.policies.loading import load_policy, load_seated
from d2d_gym.policies.policy import KNOWLEDGE, MismatchError
from d2d_gym.policies.registry import POLICIES
from d2d_gym.policies.team import SOLO_SEAT
from d2d_gym.scoring.evaluation import MAX_EPISODES, evaluate
from d2d_gym.scoring.intervals import mean_interval
from d2d_gym.scoring.rollout import Drops, play
from d2d_gym.scoring.tables import COLUMNS, number, score_table, with_interval
from d2d_gym.support.errors import check_int
from d2d_gym.support.markup import markdown

_INTRODUCTION = """\
# Leaderboard

Written by `{command}`, on the scoring drops of seed 0.

Rows are grouped by what a policy may know; within a group, qualified policies come first. EE is in bit/Hz/J.
[Scoring](scoring.md) defines the columns, and [cells](cells.md#environment-ids) the ids. Decision times are
per cell and step in a batch, and depend on the machine.

- `gnn-sum` and `gnn-fair` are model-based and see all gains: they were trained through the physics.
- `optimum` and `optimum-fair` are the best found, not certified.
- An oracle has the true gains of the step that it plays. `nash` is one, so with late knowledge no other
  policy can be expected to qualify.
- `ppo-fading` was trained on `D2DUnderlayFading-v0`, and the other agents on `D2DUnderlay-v0`.
"""
_WITHOUT_TRAFFIC = {name: entry for name, entry in POLICIES.items() if name != "lookahead"}
_GROUPS = {
    "nothing": "no channel knowledge",
    "local": "local",
    "neighbours": "local, and the harm done to neighbours",
    "global": "all gains, as the UEs know them",
    "oracle": "oracle",
}


def _section(env: str, episodes: int, progress: bool) -> str:
    config, rules = resolve(env)
    policies, unfit = {}, []
    for name in POLICIES if rules.has_queues else _WITHOUT_TRAFFIC:
        try:
            policies[name] = load_policy(name, config, rules)
        except MismatchError:
            unfit.append(f"`{name}`")
    report = evaluate(policies, env, episodes=episodes, progress=progress)
    header, *rows = score_table(report.policies, list(COLUMNS)[1:], optional=True)
    lines = markdown([header, *rows]).split("\n")
    body = []
    for knows in KNOWLEDGE:
        group = [
            line
            for line, score in zip(lines[2:], report.policies.values(), strict=True)
            if score["knows"] == knows
        ]
        body += [f"| **{_GROUPS[knows]}** |{' |' * (len(header) - 1)}", *group] if group else []
    summary = SCENARIOS[env].summary
    text = [
        f"## {env}",
        "",
        f"{summary[0].upper()}{summary[1:]}. {episodes:,} episodes.",
        "",
        *lines[:2],
        *body,
    ]
    if unfit:
        text += ["", f"Not listed, since they are made for other channels or traffic: {', '.join(unfit)}."]
    if report.nash["note"]:
        text += ["", f"`nash`: {report.nash['note']}."]
    return "\n".join(text)


def _solo_section(episodes: int) -> str:
    config, rules = resolve(DEFAULT)
    table = [["policy", "knows", "reward [95%]", "EE", "QoS"]]
    for name, entry in _WITHOUT_TRAFFIC.items():
        if entry.knows in KNOWLEDGE[:3]:
            policy = load_seated(name, config, rules, SOLO_SEAT)
            metrics = play({name: policy}, config, rules, Drops(episodes, 0))[name].metrics
            reward, ee, qos = (metrics[f"own_{key}"] for key in ("reward", "ee", "qos"))
            cells = (
                with_interval(reward.mean(), mean_interval(reward)),
                number(ee.mean()),
                f"{qos.mean():.1%}",
            )
            table.append([name, entry.knows, *cells])
    table[1:] = sorted(table[1:], key=lambda row: KNOWLEDGE.index(row[1]))
    lead = f"The scores of `d2d_0` alone, while all other UEs play `dinkelbach`. {episodes:,} episodes."
    return "\n".join([f"## {SOLO}", "", lead, "", markdown(table)])


def leaderboard(episodes: int, progress: bool = False) -> str:
    """The page. Cells of more than 20 UEs get a tenth of the episodes."""
    check_int("episodes", episodes, 2, MAX_EPISODES // 10)
    command = "d2d-gym leaderboard --out docs/leaderboard.md" + (
        f" --episodes {episodes}" if episodes != 1000 else ""
    )
    sections = [
        _section(env, max(2, episodes // 10) if resolve(env)[0].num_ues > 20 else episodes, progress)
        for env in SCENARIOS
    ]
    return (
        "\n\n".join([_INTRODUCTION.format(command=command).rstrip(), *sections, _solo_section(episodes)])
        + "\n"
    )
