import io
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat

from d2d_gym import CellConfig, InputError, Layout, load_gains, sample_gains

SCENARIO = """num_d2d = 2
pa_efficiency = 0.25
max_power_d2d_w = "0.1 W"
min_rate_d2d = [0.5, 1.5]
fading = "none"
"""
CELL = CellConfig(num_d2d=2, pa_efficiency=0.25, max_power_d2d_w=0.1, min_rate_d2d=(0.5, 1.5), fading="none")
TABLE = "role,index,x_m,y_m\nd2d_tx,0,10.5,-3.25\nd2d_rx,0,12.125,4\ncellular,0,100,200\ncellular,1,-7.5,0\n"
LAYOUT = Layout([(10.5, -3.25)], [(12.125, 4)], [(100, 200), (-7.5, 0)])

SAVED_AS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-bare": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "upper-case": lambda text: text.upper().encode(),
    "blank-rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: ("Caf\u00e9 site, phase 2\n" + text).encode("cp1252"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / "cell.toml").write_bytes(save(SCENARIO))
    (tmp_path / "site.csv").write_bytes(save(TABLE))
    assert CellConfig.from_file(tmp_path / "cell.toml") == CELL
    assert Layout.from_csv(tmp_path / "site.csv") == LAYOUT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_d2dd = 3", "Did you mean 'num_d2d'"),
        ("num_d2d: 3\nnum_cellular = 2", "line 1"),
        ("num_d2d = 3\nmax_power_d2d_w = 23 dBm", "line 2.*in quotes"),
        ("num_d2d = 3\nNUM_D2D = 4", "set twice"),
        ("cell_radius_m = 1,000", "ambiguous"),
        ("pa_efficiency = 35", "pa_efficiency is 35"),
        ("format = 2", "Upgrade"),
        ('path_loss = "os:getcwd"', "may not run"),
        ('layout = "missing.csv"', "missing.csv: cannot be read"),
        ("", "sets nothing"),
        pytest.param("#" * 2**21, "over the limit", id="huge"),
    ],
)
def test_a_bad_scenario_is_named(tmp_path, text, message):
    (tmp_path / "cell.toml").write_text(text)
    with pytest.raises(InputError, match=f"cell.toml: .*{message}"):
        CellConfig.from_file(tmp_path / "cell.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10.5", "ten", "row 2: x_m is 'ten'"),
        ("10.5", "10,5", "row 2 has more cells"),
        ("100", '"1,000"', "row 4: x_m.*ambiguous"),
        ("d2d_rx", "d2d_tx", "row 3: d2d_tx 0 appears twice"),
        ("cellular,1", "cellular,2", "no row for cellular 1"),
        ("cellular,1", "celular,1", "row 5: .*Did you mean 'cellular'"),
        ("x_m", "x_km", "no header"),
    ],
)
def test_a_bad_layout_is_named(tmp_path, old, new, message):
    (tmp_path / "site.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(InputError, match=f"site.csv: .*{message}"):
        Layout.from_csv(tmp_path / "site.csv")


def test_a_saved_layout_gives_the_same_cell_through_a_scenario(tmp_path):
    env = gym.make("D2DUnderlay-v0", num_d2d=2, fading="none")
    env.reset(seed=3)
    env.unwrapped.layout.to_csv(tmp_path / "site.csv")
    (tmp_path / "cell.toml").write_text(
        '[cell]\nlayout = "site.csv"\nfading = "none"\n[game]\nepisode_length = 1'
    )
    again = gym.make("D2DUnderlay-v0", config=tmp_path / "cell.toml")
    again.reset(seed=4)
    assert np.array_equal(again.unwrapped.gains, env.unwrapped.gains)
    assert again.step(again.action_space.sample())[3]


WRITERS = {
    "g.npy": np.save,
    "g.npz": lambda path, gains: np.savez_compressed(path, gains=gains, other=[1]),
    "g.mat": lambda path, gains: savemat(path, {"H": gains}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_gain_files(tmp_path, name):
    path, gains = tmp_path / name, sample_gains(CellConfig(), 4, 0)
    WRITERS[name](path, gains)
    assert np.array_equal(load_gains(path), gains)
    whole = path.read_bytes()
    for size in (0, 9, 140, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            load_gains(path)
    wrong = {
        "dB": 10 * np.log10(gains),
        "loss in dB": -10 * np.log10(gains),
        "complex": gains + 0j,
        "shape": gains.T,
    }
    for message, array in wrong.items():
        WRITERS[name](path, array)
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            load_gains(path, CellConfig())


def test_gains_are_never_unpickled(tmp_path):
    np.save(tmp_path / "g.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        load_gains(tmp_path / "g.npy")


def test_a_header_that_claims_terabytes_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**10, 3, 6, 6)}
    )
    (tmp_path / "g.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "g.npz", "w") as archive:
        archive.writestr("gains.npy", header.getvalue())
    for name in ("g.npy", "g.npz"):
        with pytest.raises(InputError, match="the limit is"):
            load_gains(tmp_path / name)


@pytest.mark.parametrize(
    "line",
    [
        "num d2d = 10",
        "Num D2D: 10",
        "num d2d 10",
        "traffic: poisson",
        "cell radius;250",
        "number of pairs = 10",
        'my limit = "23 dBm"',
    ],
)
def test_a_first_line_that_could_be_a_setting_is_no_title(tmp_path, line):
    (tmp_path / "cell.toml").write_text(f"{line}\nnum_cellular = 2\n")
    with pytest.raises(InputError, match="key_name = value"):
        CellConfig.from_file(tmp_path / "cell.toml")


@pytest.mark.parametrize(
    "title", ["Scenario 2", "Traffic study", "Area 3", "Urban cell (N = 5, K = 2)", "Site: campus, 2026"]
)
def test_titles_are_still_dropped(tmp_path, title):
    (tmp_path / "cell.toml").write_text(f"{title}\nnum_cellular = 2\n")
    assert CellConfig.from_file(tmp_path / "cell.toml") == CellConfig(num_cellular=2)


@pytest.mark.parametrize("name", ["Bob\u2019s \u201csite\u201d.csv", "at\u202f9.csv", "a;b # c.csv"])
@pytest.mark.parametrize("rest", ["", "min_rate_d2d = 0,5"])
def test_a_repair_never_changes_valid_text(tmp_path, name, rest):
    (tmp_path / name).write_text(TABLE)
    (tmp_path / "cell.toml").write_text(f'layout = "{name}"\n{rest}', encoding="utf-8")
    assert CellConfig.from_file(tmp_path / "cell.toml").layout == LAYOUT


def test_a_device_above_the_header_is_no_title(tmp_path):
    header, *rows = TABLE.splitlines()
    (tmp_path / "site.csv").write_text("\n".join([rows[-1], header, *rows[:-1]]))
    with pytest.raises(InputError, match="above the header"):
        Layout.from_csv(tmp_path / "site.csv")


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_plain_headers_and_a_base_station_that_is_the_origin(tmp_path, save):
    moved = "role,index,x,y\nBase Station,,1000,-50\nd2d_tx,1,1010.5,-53.25\nd2d_rx,1,1012.125,-46\n"
    (tmp_path / "site.csv").write_bytes(save(moved + "cellular,1,1100,150\ncellular,2,992.5,-50\n"))
    assert Layout.from_csv(tmp_path / "site.csv") == LAYOUT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("role,index,x_m,y_m\nd2d_tx,0,11.5751,48.1374\nd2d_rx,0,11.5753,48.1375", "degrees"),
        (
            "role,index,x,y\nbs,0,-122.41,37.77\nd2d_tx,0,-122.412,37.771\nd2d_rx,0,-122.4121,37.771",
            "degrees",
        ),
        ("role,index,Lat,Lon\nd2d_tx,0,48.1374,11.5751\nd2d_rx,0,48.1375,11.5753", "latitude and longitude"),
        (
            "role;index;x_m;y_m\nd2d_tx;0;1.200;40,5\nd2d_rx;0;1210;41",
            "row 2: x_m 1.200 is ambiguous beside '40,5'",
        ),
        ("role;index;x_m;y_m\nd2d_tx;0;1190;40.5\nd2d_rx;0;1,200;41", "row 3: x_m 1,200 is ambiguous"),
        (TABLE + "bs,0,0,0\nenb,1,5,5\nbs,2,9,9", "for 3 base stations"),
    ],
)
def test_a_layout_that_is_not_in_plain_metres_is_refused(tmp_path, text, message):
    (tmp_path / "site.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Layout.from_csv(tmp_path / "site.csv")


HUGE = {
    "blanks": ("num_d2d = 3" + " " * 200_000 + "x", "key_name = value"),
    "semicolons": ("min_rate_d2d = [" + ";" * 200_000 + "x", "key_name = value"),
    "table": ("[" + "a." * 200_000 + "a]\nnum_d2d = 3", "nested"),
    "quoted key": ('"a" . ' * 2000 + "a = 3", "nested"),
    "lists": ("num_d2d = " + "[" * 2000 + "]" * 2000, "nested"),
    "tables": ("cell = " + "{a = " * 2000 + "1" + "}" * 2000, "nested"),
    "digits": ("num_d2d = " + "9" * 200_000, "key_name = value"),
    "power": ('noise_power_w = "' + "9" * 200_000 + ' a b"', "write watts"),
    "lines": ("a b\n" * 200_000, "lines"),
}


@pytest.mark.parametrize(("text", "message"), HUGE.values(), ids=HUGE)
def test_huge_text_is_refused(tmp_path, cli, text, message):
    (tmp_path / "cell.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        CellConfig.from_file(tmp_path / "cell.toml")
    code, _, err = cli("evaluate", "random", "--set", f"num_d2d={text.partition('=')[2] or text}x")
    assert code == 2 and len(err) < 300
