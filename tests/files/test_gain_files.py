"""Gains as researchers store them."""

import json
import tracemalloc
import warnings
import zipfile
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from helpers import IDS, LATER_IDS, without_timing
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat, whosmat

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, load_gains, measure, sample_gains
from d2d_gym.baselines import best_response, ee_se_gaps, price_of_anarchy, solve_nash, solve_optimum
from d2d_gym.game.settings import resolve

CELL = CellConfig()
GAINS = sample_gains(CELL, 200, seed=3)
MATLAB = "rx,tx,channel,drop"


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("site/H", data=array, compression="gzip")
        file["site/carrier"] = 2.0


def save_v73(path, array):
    """As MATLAB does: behind a header, with its axes reversed, and complex values as pairs."""
    stored = np.ascontiguousarray(array.T)
    if stored.dtype.kind == "c":
        stored = stored.view([("real", float), ("imag", float)])
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"H": stored, "N": [[5.0]]}.items():
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


FORMATS = {
    "c.npy": lambda path, array: np.save(path, np.ascontiguousarray(array)),
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "swapped.npy": lambda path, array: np.save(path, array.astype(array.dtype.newbyteorder())),
    "g.npz": lambda path, array: np.savez_compressed(path, H=array, noise=1e-7, places=np.zeros((9, 2))),
    "v5.mat": lambda path, array: savemat(path, {"H": array, "N": 5, "title": "site"}, do_compression=True),
    "v73.mat": save_v73,
    "g.h5": save_hdf5,
}
UNITS = {
    None: lambda gains: gains,
    "power": lambda gains: gains,
    "amplitude": np.sqrt,
    "Amplitude": lambda gains: np.sqrt(gains) * np.exp(1j * np.arange(gains.size).reshape(gains.shape)),
    "db": lambda gains: 10 * np.log10(gains),
    "loss-db": lambda gains: -10 * np.log10(gains),
}


def score(gains, **keywords):
    return evaluate("dinkelbach", gains=gains, **{"episode_length": 4} | keywords).policies["dinkelbach"][
        "sum_ee"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FORMATS, "array"])
@given(data=st.data())
def test_one_set_of_gains_gives_one_score(tmp_path_factory, name, data):
    pairs, channels, drops = (data.draw(st.integers(1, 4)) for _ in range(3))
    axes = ["drop", *["step"] * data.draw(st.booleans()), "channel", "tx", "rx"]
    cell = CellConfig(num_d2d=pairs, num_cellular=channels)
    lead = (drops, 4)[: len(axes) - 3]
    gains = sample_gains(cell, int(np.prod(lead)), data.draw(st.integers(0, 99))).reshape(
        *lead, *cell.gains_shape
    )
    order, unit = data.draw(st.permutations(axes)), data.draw(st.sampled_from(list(UNITS)))
    stored, episodes = (
        UNITS[unit](gains).transpose([axes.index(a) for a in order]),
        data.draw(st.integers(1, drops)),
    )
    if name != "array":
        FORMATS[name](path := tmp_path_factory.mktemp("gains") / name, stored)
        stored = path
    assert np.allclose(load_gains(stored, cell, order, unit=unit), gains, rtol=1e-12, atol=0)
    found = score(stored, axes=",".join(order), unit=unit, episodes=episodes)
    assert found == pytest.approx(score(gains[:episodes], config=cell), rel=1e-6)


MATRIX = sample_gains(CellConfig(num_d2d=2, num_cellular=1), 1)[0, 0]
TEXT = "".join(",".join(map(repr, row)) + "\n" for row in MATRIX.tolist())
MATRICES = {
    "plain": TEXT.encode(),
    "excel": ("Gains;;\r\n" + TEXT.replace(",", ";").replace(".", ",").replace("\n", "\r\n")).encode(
        "utf-16"
    ),
    "savetxt": ("# gains\n" + TEXT.replace(",", "  ")).encode("utf-8-sig"),
    "tabs": TEXT.replace(",", "\t").upper().encode(),
    "header": ("rx0,rx1,bs\n" + TEXT).encode(),
    "numbered header": ("0,1,2\n" + TEXT).encode(),
    "pandas": (",0,1,2\n" + "".join(f"{n},{row}\n" for n, row in enumerate(TEXT.split()))).encode(),
    "labels": (
        "Site 2\ntx,a,b,c\n" + "".join(f"ue{n},{row}\n" for n, row in enumerate(TEXT.split()))
    ).encode(),
}


@pytest.mark.parametrize("saved", MATRICES.values(), ids=MATRICES)
def test_a_csv_matrix(tmp_path, saved):
    (path := tmp_path / "g.csv").write_bytes(saved)
    assert np.array_equal(load_gains(path), [MATRIX])
    names_its_axes = b"rx0" in saved or b"tx," in saved
    with pytest.warns(UserWarning, match="labelled tx,rx") if names_its_axes else nullcontext():
        assert np.array_equal(load_gains(path, axes="rx,tx"), [MATRIX.T])
    assert score(path) == score(MATRIX[None], num_d2d=2, num_cellular=1)


@pytest.mark.parametrize("unit", ["power", "amplitude", "db", "loss-db"])
def test_a_csv_of_stacked_matrices(tmp_path, unit):
    np.savetxt(path := tmp_path / "g.csv", UNITS[unit](GAINS[0]).reshape(-1, 6), delimiter=",")
    assert score(path, axes="channel,tx,rx", unit=unit) == pytest.approx(score(GAINS[0]), rel=1e-6)
    with pytest.raises(InputError, match="drop,tx,rx"):
        load_gains(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.1\n0.1", "row 2 has 1 cells"),
        ("1,0.1\n0.1,-", "row 2 holds '-'"),
        ("l,0.1\n0.1,1", "row 1 holds 'l'"),
        ("#DIV/0!,0.1\n0.1,1", "row 1 holds '#DIV/0!'"),
        ("a,1,0.1\nb,0.1,1\ntotal,1.1,1.1", "3 rows and 2 columns"),
        ("a,1,0.1\nb,0.1,1\nmeasured in May", "row 3 has 1 cells"),
        ("1;0,1\n0.1;1", "one decimal mark"),
        ("1,5,0,1\n0,1,1,5", "shape"),
        ("gains\n", "no numbers"),
        ("# Created by Octave 9\n# name: H\n# type: matrix\n 1 0\n 0 1", "Octave"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, text, message):
    (path := tmp_path / ("g.mat" if "Octave" in text else "g.csv")).write_text(text)
    with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
        load_gains(path)


def test_matlab_objects_and_missing_last_axes(tmp_path):
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def flags(kind):
        return element(6, np.array([kind, 0], "<u4").tobytes())

    savemat(path := tmp_path / "g.mat", {"H": GAINS[0].T})
    handle = (
        flags(13) + element(5, np.array([1, 1], "<i4").tobytes()) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, word) for word in (b"title", b"MCOS", b"string"))
    path.write_bytes(path.read_bytes() + 2 * element(14, flags(17) + names + element(14, handle)))
    with pytest.raises(TypeError):
        whosmat(path)
    assert np.array_equal(load_gains(path, axes=MATLAB), GAINS[:1])


@pytest.mark.parametrize("name", ["g.npz", "g.mat", "g.h5"])
def test_the_variable_is_chosen_or_asked_for(tmp_path, name):
    path, arrays = tmp_path / name, {"H": GAINS[:2], "G": GAINS[2:4]}
    if name == "g.h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        savemat(path, arrays) if name == "g.mat" else np.savez(path, **arrays)
    assert np.array_equal(load_gains(path, variable="g"), GAINS[2:4])
    for variable, message in ((None, r"H \(2, 3, 6, 6\).*--variable"), ("X", "Unknown variable 'X'")):
        with pytest.raises(InputError, match=message):
            load_gains(path, variable=variable)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"axes": "tx,rx"}, "axes lists 2 names"),
        ({"axes": "drop,chanel,tx,rx"}, "Did you mean 'channel'"),
        ({"axes": "drop,tx,tx,rx"}, "must not repeat an axis"),
        ({"axes": "tx,rx,channel,drop"}, "must be equally long"),
        ({"unit": "dBm"}, "Did you mean 'db'"),
        ({"variable": "H"}, "single unnamed array"),
        ({"num_d2d": 4}, "with 4 pairs"),
        ({"episodes": 201}, "from 1 to 200"),
    ],
)
def test_a_wrong_description_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        evaluate("random", gains=GAINS, **keywords)
    with pytest.raises(InputError, match="Pass gains too"):
        evaluate("random", unit="db")


def played(gains, **form):
    (env := gym.make(IDS[0]).unwrapped).reset(seed=0, options={"gains": gains, **form})
    return env.gains


POWERS = np.full((3, 6), 0.01)
PATHS = {
    "evaluate": score,
    "reset": played,
    "view": lambda gains, **form: gym.make(IDS[0], gains=gains, **form).reset(seed=0)[0],
    "load_gains": load_gains,
    "measure": lambda gains, **form: measure(CELL, gains, POWERS, **form).ee,
    "best_response": lambda gains, **form: best_response(CELL, gains, POWERS, **form),
    "nash": lambda gains, **form: solve_nash(CELL, gains, **form).powers,
    "optimum": lambda gains, **form: solve_optimum(CELL, gains, starts=1, **form).value,
    "gaps": lambda gains, **form: ee_se_gaps(CELL, gains, **form).d2d_ee,
    "anarchy": lambda gains, **form: price_of_anarchy(CELL, gains, 1, **form).equilibrium,
}


@pytest.mark.parametrize("use", PATHS.values(), ids=PATHS)
def test_every_way_in_converts_and_doubts(tmp_path, use):
    losses_db = UNITS["loss-db"](GAINS[:1])
    save_v73(path := tmp_path / "g.mat", losses_db[0].T)
    assert np.allclose(use(path, axes="rx,tx,channel", unit="loss-db"), use(GAINS[0]), rtol=1e-4)
    losses_db = abs(losses_db[0])
    losses_db[0, 0, 1] = 999
    doubtful = [
        (losses_db, {}, "loss in dB"),
        (1 / GAINS[0], {}, "amplify"),
        (losses_db.clip(0, 200), {"unit": "db"}, "values are losses"),
        (GAINS[0], {"unit": "db"}, "look linear"),
    ]
    for gains, form, message in doubtful:
        with pytest.raises(InputError, match=message):
            use(gains, **form)
    np.save(path := tmp_path / "g.npy", losses_db)
    with pytest.raises(InputError, match="loss-db"):
        use(path)


SQUARE = sample_gains(CellConfig(num_cellular=6), 1)[0]
MISREAD = {
    "rx axis seems to come before tx": GAINS.swapaxes(2, 3),
    "must come last": np.roll(GAINS, 1, axis=(2, 3)),
    "diagonal of axes 1 and 2": SQUARE.T,
    "200 channels of 6 links": GAINS[:, 0],
    "direct gains are 0": GAINS * (1 - np.eye(6)),
}


@pytest.mark.parametrize("message", MISREAD)
def test_gains_that_seem_misread_are_refused_until_axes_confirms_them(message):
    gains = MISREAD[message]
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(InputError, match=f"{message}.*axes"):
            evaluate("random", gains=gains, episode_length=1)
        report = evaluate(
            "random", gains=gains, episode_length=1, axes=["drop", "channel", "tx", "rx"][-gains.ndim :]
        )
    assert report.setup["gains_read"]["num_channels"] == gains.shape[-3]


@pytest.mark.parametrize("env", [*IDS[:3], *LATER_IDS])
def test_true_gains_are_not_doubted(env):
    cell = resolve(env).config
    with warnings.catch_warnings(record=True) as caught:
        for seed in range(40):
            load_gains(sample_gains(cell, 1 + seed % 20, seed), cell)
    assert not caught


def test_gains_set_the_size_where_nothing_else_does(tmp_path):
    gains = sample_gains(CellConfig(num_d2d=7, num_cellular=2), 3)
    (tmp_path / "cell.toml").write_text("min_rate_cellular = [0.1, 0.2]")
    cases = [
        ({}, 7, 2),
        ({"num_cellular": 0}, 8, 0),
        ({"env": "D2DAdHoc-v1", "axes": "drop,channel,tx,rx"}, 8, 0),
        ({"config": tmp_path / "cell.toml"}, 7, 2),
    ]
    for keywords, pairs, cellular in cases:
        cell = CellConfig(**evaluate("random", gains=gains, **keywords).setup["config"])
        assert (cell.num_d2d, cell.num_cellular, cell.num_channels) == (pairs, cellular, 2)
    with pytest.raises(InputError, match="with 5 pairs"):
        evaluate("random", gains=gains, config=CELL)


def test_named_steps_are_a_sequence():
    replayed = evaluate("dinkelbach", gains=GAINS[:40], replay=True).policies["dinkelbach"]
    named = evaluate("dinkelbach", gains=GAINS[:40], axes="step,channel,tx,rx").policies["dinkelbach"]
    assert without_timing(replayed) == without_timing(named)
    envs = gym.make_vec(IDS[0], 20)
    envs.reset(options={"gains": GAINS[:20], "axes": "step,channel,tx,rx"})
    envs.step(envs.action_space.sample())
    assert (envs.gains == GAINS[1]).all()
    with pytest.raises(InputError, match="give one drop"):
        played(GAINS[:20], axes="drop,channel,tx,rx")


def test_the_command_says_what_it_read(cli):
    savemat("g.mat", {"H": UNITS["db"](GAINS).T, "N": 5})
    flags = "--gains", "g.mat", "--axes", MATLAB, "--unit", "dB", "--variable", "H", "--episodes", 50
    code, out, _ = cli("evaluate", "nash", *flags, "--json", "r.json")
    own = np.eye(6, dtype=bool)
    direct_db, cross_db = (10 * np.log10(np.median(GAINS[:50, :, links])) for links in (own, ~own))
    assert code == 0 and "Read H in g.mat: 50 of 200 drops, N = 5 pairs, K = 3 channels" in out
    assert f"direct gain {direct_db:.1f} dB, cross gain {cross_db:.1f} dB" in out
    assert json.loads(Path("r.json").read_text())["gains_read"]["median_direct_db"] == pytest.approx(
        direct_db
    )


@pytest.mark.parametrize("name", ["c.npy", "fortran.npy", "g.npz", "v73.mat", "g.h5"])
@pytest.mark.parametrize("axes", [None, MATLAB])
def test_only_the_drops_that_are_scored_are_read(tmp_path, name, axes):
    many = np.full((100_000, 1, 4, 4), np.nan)
    many[:10] = sample_gains(CellConfig(num_d2d=3, num_cellular=1), 10)
    FORMATS[name](tmp_path / name, many.T if axes else many)
    expected = score(many[:10])
    tracemalloc.start()
    found = score(tmp_path / name, axes=axes, episodes=10)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == expected and peak_bytes < many.nbytes / 4


def test_other_archives_name_their_cause(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "g.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    for read in (load_gains, d2d_gym.Layout.from_csv, CellConfig.from_file):
        with pytest.raises(InputError, match=r"spreadsheet.*CSV"):
            read(path)
