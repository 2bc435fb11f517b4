from pathlib import Path

import pytest
from helpers import rows_of


@pytest.mark.slow
def test_paper(cli):
    code, out, _ = cli("paper", "--out", "p", "--drops", 40, "--policy", "learned-local")
    names = ("drop", "d2d_ee", "cellular_ee", "tradeoff", "gaps", "price_of_anarchy")
    assert (
        code == 0
        and "54.26" in out
        and all(Path("p", f"{n}.{s}").exists() for n in names for s in ("png", "pdf", "csv"))
    )
    assert "learned-local" in {row["policy"] for row in rows_of("p/d2d_ee.csv")}
    verdicts = {
        row["paper"]: (row["agrees, 10 mW"], row["agrees, 20 mW"]) for row in rows_of("p/comparison.csv")
    }
    assert [verdicts[value] for value in ("54.26", "37.83", "28.21", "8.618")] == [("no", "yes")] * 4
    assert verdicts["5.0728"] == ("no", "no")
