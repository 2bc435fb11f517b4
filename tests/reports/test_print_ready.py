"""Figures and tables that go into a paper as they are."""

import csv
import io
import re
import shutil
import subprocess
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from matplotlib.backends.backend_pdf import PdfPages

import d2d_gym
from d2d_gym import InputError, evaluate, sweep
from d2d_gym.agents import Curves
from d2d_gym.agents.curves import plot_learning_curve
from d2d_gym.reports.latex import latex_cell
from d2d_gym.reports.line_plots import Point, plot_lines
from d2d_gym.support import markup, tex

QUICK = {"episodes": 3, "episode_length": 2}


def loss_with(exponent):
    return lambda distance_m: 10 * exponent * np.log10(distance_m)


def names_in(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_values_that_print_alike_keep_their_own_lines_places_and_rows(tmp_path):
    result = sweep("se", grid={"num_d2d": [2, 3], "path_loss": [*map(loss_with, (2, 3, 4))]}, **QUICK)
    assert names_in(result.plot("sum_rate")) == [f"se, path_loss=<lambda> ({n})" for n in (1, 2, 3)]
    line = result.plot("sum_rate", x="path_loss").axes[0].lines[0]
    assert list(line.get_xdata()) == [0, 1, 2]
    assert list(line.get_ydata()) == [report.policies["se"]["sum_rate"] for report in result.reports[:3]]
    result.to_csv(tmp_path / "a.csv")
    assert (
        len({row["path_loss"] for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())}) == 3
    )


def test_a_grid_takes_labelled_values():
    result = sweep("se", grid={"max_power_d2d_w": {"low": 0.01, "10": 0.1}}, **QUICK)
    assert result.points == [{"max_power_d2d_w": 0.01}, {"max_power_d2d_w": 0.1}]
    axes = result.plot().axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["low", "10"]
    assert axes.get_xlabel() == "D2D power limit" and "\nlow " in str(result)


@pytest.mark.parametrize("values", [range(10**30), range(10**6), {}, iter([1])])
def test_a_grid_that_is_too_large_or_no_list_is_refused(values):
    with pytest.raises(InputError):
        sweep("se", grid={"num_d2d": values})


def logged(folder, steps):
    curves = Curves(folder, episodes=2, episode_length=2)
    scores = [curves.log(step, lambda _, n=n: np.full(18, n / 20))["score"] for n, step in enumerate(steps)]
    return curves, np.array(scores)


@pytest.mark.parametrize(("steps", "axis"), [([0, 10, 0, 10, 0, 10], 0), ([0, 0, 0, 10, 10, 10], 1)])
def test_seeds_under_one_name_give_their_mean(steps, axis, tmp_path):
    curves, scores = logged(tmp_path, steps)
    figure = curves.plot()
    assert list(figure.axes[0].lines[0].get_xdata()) == [0, 10] and "mean" in figure.get_supxlabel()
    expected = scores.reshape((2, 3) if axis else (3, 2)).mean(axis)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(expected)


def test_seeds_at_other_steps_get_a_line_each_or_a_warning(tmp_path):
    assert names_in(logged(tmp_path / "a", [0, 10, 0, 12])[0].plot())[:2] == ["agent (1)", "agent (2)"]
    with pytest.warns(UserWarning, match="agent are not in increasing order"):
        logged(tmp_path / "b", [1, 10, 2, 12])[0].plot()


@pytest.mark.parametrize("name", [3, ["a"], None, "x" * 300])
def test_a_curve_needs_a_short_text_as_its_name(name, tmp_path):
    with pytest.raises(InputError, match="name"):
        Curves(tmp_path, episodes=2).log(0, "se", name=name)


@pytest.fixture(scope="module")
def figures():
    policies = {"Proposed multi-agent DQN, with " + "W" * 40: "se", "ε-greedy": "random"}
    grid = {"max_d2d_distance_m": list(range(10, 140, 10))}
    report = evaluate(policies, **QUICK)
    return [sweep(policies, grid=grid, **QUICK).plot(), report.plot_cdf("ee"), *report.plot()]


def test_no_figure_has_transparency_type_3_fonts_or_a_clipped_legend(figures, caplog):
    for figure in figures:
        for kind, type_3 in (("eps", b"/FontType 3"), ("pdf", b"/Type3")):
            figure.savefig(saved := io.BytesIO(), format=kind)
            assert type_3 not in saved.getvalue()
        figure.canvas.draw()
        for box in (legend.get_window_extent() for legend in figure.legends):
            assert box.x0 >= 0 and box.x1 <= figure.bbox.width and box.y1 <= figure.bbox.height
    assert "transparency" not in caplog.text
    axes = figures[0].axes[0]
    assert max(band.zorder for band in axes.collections) < min(line.zorder for line in axes.lines)


def test_two_eps_figures_share_no_font_name(figures, tmp_path):
    def fonts(figure):
        figure.savefig(tmp_path / "a.EPS")
        text = (tmp_path / "a.EPS").read_text("latin-1")
        defined = set(re.findall(r"/FontName /(\S+) def", text))
        assert defined == set(re.findall(r"/(\S+) [\d.]+ selectfont", text))
        return defined

    assert fonts(figures[0]) and not fonts(figures[0]) & fonts(figures[1])


def test_pdf_pages_writes_a_figure_as_it_writes_a_plain_one(figures):
    def written(save):
        with PdfPages(saved := io.BytesIO(), metadata={"CreationDate": None}) as pages:
            save(pages)
        return saved.getvalue()

    figure = figures[1]
    figure.canvas.draw()
    figure.set_layout_engine("none")
    plain = super(type(figure), figure)
    assert written(lambda pages: pages.savefig(figure)) == written(
        lambda pages: plain.savefig(pages, format="pdf")
    )


@pytest.mark.parametrize(
    ("values", "head"),
    [
        (["0 dBm", "10dbm"], " (dBm)"),
        (["1 mW", "2 mW"], " (mW)"),
        ([0.1, "0.2 W"], " (W)"),
        ([0.1, "3 dBm"], ""),
    ],
)
def test_a_settings_head_has_the_unit_of_its_values(values, head):
    assert (
        f"\nD2D power limit{head} & se" in sweep("se", grid={"max_power_d2d_w": values}, **QUICK).to_latex()
    )


def test_settings_lose_their_rounding_in_tables_and_keep_it_in_the_csv(tmp_path):
    result = sweep("se", grid={"min_rate_d2d": [0.1 + 0.2], "noise_power_w": [1e-7]}, **QUICK)
    assert r"$0.3$ & $1 \times 10^{-7}$ &" in result.to_latex() and "\n0.3 " in str(result)
    result.to_csv(tmp_path / "a.csv")
    assert "0.30000000000000004" in (tmp_path / "a.csv").read_text()


@pytest.mark.parametrize(
    ("value", "interval", "expected"),
    [
        (1.41e-5, None, r"$1.41 \times 10^{-5}$"),
        (1.41e-5, (1.1e-5, 1.72e-5), r"$(1.41 \pm 0.31) \times 10^{-5}$"),
        (-2.5, (-2.62, -2.4), r"$-2.50 \pm 0.12$"),
        (1.0, (1.0, 1.0 + 1e-15), "$1$"),
        (0.0, (0.0, 0.0), "$0$"),
    ],
)
def test_a_number_in_latex(value, interval, expected):
    assert tex.math(latex_cell({"a": value, "a_ci": interval}, "a")) == expected


NAMES = {
    "ε-greedy": r"${\varepsilon}$-greedy",
    "Kühn's Δ": r"""K\"{u}hn's ${\Delta}$""",
    "--steps": "-{}-steps",
    "P=-10 dBm, v-2": "P=$-$10 dBm, v-2",
    "中": r"{\ifdefined\Umathchar 中\else [U+4E2D]\fi}",
}


def test_a_name_in_latex():
    assert {name: tex.text(name) for name in NAMES} == NAMES


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs LaTeX")
def test_a_table_with_any_letters_compiles(tmp_path):
    letters = "".join(map(chr, [*range(32, 0x250), *range(0x370, 0x460), *range(0x2010, 0x2090), 0x1F600]))
    table = markup.latex([["name"], *([part] for part in re.findall(".{1,40}", letters, re.DOTALL))])
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.parametrize(
    ("objective", "label"), [("sum_ee", "score (bit/Hz/J)"), ("sum_rate", "score (bit/s/Hz)")]
)
def test_the_score_has_its_unit(objective, label):
    result = sweep("se", grid={"num_d2d": [2]}, objective=objective, **QUICK)
    report = result.reports[0]
    assert (
        f"policy & {label} &" in report.to_latex() and f"Each entry shows the {label}." in result.to_latex()
    )
    assert report.plot()[0].axes[0].get_title() == label


@pytest.mark.slow
def test_so_it_has_in_the_pictures_of_training_and_of_its_sweeps(cli, monkeypatch, few_validations):
    labels = []
    monkeypatch.setattr("d2d_gym.agents.training.plot_learning_curve", plot_learning_curve)
    monkeypatch.setattr(
        d2d_gym.reports.line_plots,
        "save_figure",
        lambda figure, *_: labels.append(figure.axes[0].get_ylabel()),
    )
    assert cli("train", "--steps", 1, "--hp", "parallel_ues=16")[0] == 0
    assert (
        cli("sweep", "--out", "s", "--algo", "se", "--grid", "num_d2d=2", "--episodes", 2, "--jobs", 1)[0]
        == 0
    )
    assert labels == ["score (bit/Hz/J)"] * 2


def test_a_metrics_name_stays_text_in_the_header(tmp_path):
    evaluate("se", metrics={"=1+1": lambda _: 1.0, "-power": lambda _: 1.0}, **QUICK).to_csv(
        tmp_path / "a.csv"
    )
    header = next(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert {"'=1+1", "'-power_ci_low"} < set(header) and not any(cell[0] in "=+-@" for cell in header)


def test_the_leaderboard_in_latex_has_the_unit_and_sets_its_numbers(cli):
    results = ROOT / "docs/results"
    assert cli("leaderboard", "--env", "D2DLongRun-v0", "--results", results, "--out", "a.tex")[0] == 0
    text = Path("a.tex").read_text()
    assert "& score (bit/s/Hz) [95" in text and re.search(r"\ndinkelbach & local & \$-19\.96\\ \[-", text)


@pytest.mark.parametrize("last", [700, 7_000, 70_000, 700_000, 7_000_000, 7e-4])
def test_the_labels_of_a_numeric_axis_do_not_overlap(last):
    points = [Point(last * step / 14, float(step)) for step in range(15)]
    figure = plot_lines("steps", {"score": {"agent": points}}, None)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 3 and all(left.x1 < right.x0 for left, right in pairwise(boxes))
