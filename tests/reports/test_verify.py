"""`d2d-gym verify`: does a policy give the scores of a file?"""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import IDS, ROOT, SOLO, TRAFFIC

from d2d_gym import CellConfig, load_report, sample_gains
from d2d_gym.reports.report_file import with_checksum
from d2d_gym.scoring.intervals import mean_interval

TRAINED = ROOT / "agents/trained"


def write(cli, *words, episodes=40):
    code, _, error = cli("evaluate", *words, "--episodes", episodes, "--json", "a.json")
    assert code == 0, error


def forge(change, processor=None):
    """Change the only row as a careful forger would: with its mean, its interval and the checksum."""
    data = json.loads(Path("a.json").read_text())
    (row,) = data["policies"].values()
    change(row)
    scores = np.array(row["episode_scores"][0])
    row.update(score=scores.mean(), score_ci=list(mean_interval(scores)))
    data["versions"]["processor"] = processor or data["versions"]["processor"]
    Path("a.json").write_text(json.dumps(with_checksum(data)))
    assert load_report("a.json").policies


def raise_episode(number, factor):
    def change(row):
        row["episode_scores"][0][number] *= factor

    return change


@pytest.mark.parametrize(
    "words",
    [
        ["price-local"],
        ["random", "--seed", 3],
        ["learned-local", "--env", TRAFFIC],
        ["se", "--env", SOLO],
        ["open-loop", "--set", "num_d2d=3", "--set", "objective=fair"],
    ],
    ids=str,
)
def test_a_true_file_passes(cli, words):
    write(cli, *words, episodes=5)
    code, out, _ = cli("verify", "a.json", words[0])
    assert code == 0 and f"the row {words[0]}" in out
    assert cli("verify", "a.json", "max-power")[0] == 1


def test_one_changed_episode_fails(cli):
    write(cli, "price-local")
    forge(raise_episode(17, 1.0001))
    code, out, _ = cli("verify", "a.json", "price-local")
    assert code == 1 and "1 of 40 episodes, first in episode 17" in out


def test_a_file_of_another_processor_may_differ_in_rounding_alone(cli):
    write(cli, "price-local")
    forge(raise_episode(17, 1 + 1e-9), processor="another")
    assert cli("verify", "a.json", "price-local")[0] == 0
    forge(raise_episode(17, 1.5))
    assert cli("verify", "a.json", "price-local")[0] == 1


@pytest.mark.parametrize("claim", [{"missed": 0.0}, {"method": "model-free"}, {"knows": "nothing"}], ids=str)
def test_another_figure_of_the_row_fails_too(cli, claim):
    write(cli, "se")
    forge(lambda row: row.update(claim))
    code, out, _ = cli("verify", "a.json", "se")
    assert code == 1 and f"its {next(iter(claim))} is" in out


def test_other_weights_fail_even_with_the_same_scores(cli):
    write(cli, TRAINED / IDS[0] / "local.npz", episodes=5)
    assert cli("verify", "a.json", "learned-local")[0] == 0
    assert "different weights" in cli("verify", "a.json", "learned-neighbours")[1]
    forge(lambda row: row["source"].update(weights_sha256=["0" * 64]))
    code, out, _ = cli("verify", "a.json", "learned-local")
    assert code == 1 and "different weights" in out


def test_the_seeds_of_a_row_are_verified_together_or_one_by_one(cli):
    write(cli, "learned-local", "learned-neighbours", "--name", "both", episodes=5)
    assert "the row both" in cli("verify", "a.json", "learned-neighbours", "learned-local")[1]
    assert "1 of the 2 seeds of both" in cli("verify", "a.json", "learned-local")[1]
    assert cli("verify", "a.json", "learned-local", "learned-local")[0] == 1


def test_a_cell_of_the_users_needs_its_id_and_gains_need_their_file(cli):
    Path("walled.py").write_text(
        "import numpy as np, d2d_gym\n"
        "def loss_db(distance_m): return 3 + 20 * np.log10(distance_m)\n"
        "d2d_gym.register('Walled-v0', path_loss=loss_db)"
    )
    write(cli, "se", "--env", "walled:Walled-v0", episodes=4)
    assert "--env" in cli("verify", "a.json", "se")[2]
    assert cli("verify", "a.json", "se", "--env", "walled:Walled-v0")[0] == 0
    for seed in (0, 1):
        np.save(f"{seed}.npy", sample_gains(CellConfig(), 4, seed))
    write(cli, "se", "--gains", "0.npy", episodes=4)
    assert "--gains" in cli("verify", "a.json", "se")[2]
    assert [cli("verify", "a.json", "se", "--gains", f"{seed}.npy")[0] for seed in (0, 1)] == [0, 2]
