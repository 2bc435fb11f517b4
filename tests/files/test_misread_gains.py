"""Gains and layouts that could be read in two ways are read rightly, or are refused with the cause."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import GAUSSIAN, IDS

from d2d_gym import CellConfig, InputError, evaluate, load_gains, sample_gains

LOSS_DB = np.random.default_rng(0).uniform(45, 75, (4, 4)) - 30 * np.eye(4)


@pytest.mark.parametrize(
    ("env", "shape"),
    [(GAUSSIAN, (5, 10, 10)), (GAUSSIAN, (7, 2, 10, 10)), (IDS[0], (7, 6, 6)), (IDS[0], (3, 20, 6, 6))],
)
def test_unnamed_axes_give_no_unlikely_channels(env, shape):
    gains = np.random.default_rng(0).exponential(size=shape)
    with pytest.raises(InputError, match=f'read as {shape[-3]} channels.*axes="'):
        evaluate("max-power", env, gains=gains)
    stated = evaluate("max-power", env, gains=gains, num_cellular=0, num_channels=shape[-3])
    assert stated.setup["gains_read"]["num_channels"] == shape[-3]


@pytest.mark.parametrize("unit", ["power", "loss-db"])
@pytest.mark.parametrize(("links", "columns"), [(3, 9), (4, 16), (4, 4), (9, 9)])
def test_a_table_of_drops_is_split_where_its_direct_gains_are(tmp_path, links, columns, unit):
    gains = sample_gains(CellConfig(num_d2d=links, num_cellular=0, num_channels=1), 144)
    values = gains if unit == "power" else -10 * np.log10(gains)
    np.savetxt(path := tmp_path / "x.csv", values.reshape(-1, columns), delimiter=",")
    np.testing.assert_allclose(load_gains(path, axes="drop,tx,rx", unit=unit), gains)


def test_a_table_whose_values_do_not_tell_is_refused_only_if_its_shape_fits_both_readings():
    gains = sample_gains(GAUSSIAN, 200)
    with pytest.raises(InputError, match="2 stacked matrices of 100 links, or one matrix of 10 links"):
        load_gains(gains.reshape(200, 100), axes="drop,tx,rx")
    np.testing.assert_array_equal(load_gains(gains[:150].reshape(150, 100), axes="drop,tx,rx"), gains[:150])


def test_a_pandas_table_is_read_as_its_labels_say():
    rows = [(tx, rx, LOSS_DB[tx, rx]) for tx, rx in np.ndindex(4, 4)]
    long = pd.DataFrame(rows, columns=["tx_id", "rx_id", "loss"])
    tables = [
        pd.DataFrame(LOSS_DB),
        pd.DataFrame(LOSS_DB.T, [f"rx{i}" for i in range(4)], [f"tx{i}" for i in range(4)]),
        long.pivot(index="rx_id", columns="tx_id", values="loss"),
        long.set_index(["rx_id", "tx_id"]).sort_index()["loss"],
        long,
    ]
    for table in tables:
        np.testing.assert_allclose(load_gains(table, unit="loss-db")[0], 10 ** (-LOSS_DB / 10))


@pytest.mark.parametrize("column", ["timestamp", "Time (s)", "frame", "lap"])
def test_a_long_table_over_time_is_a_sequence_or_its_column_is_named(tmp_path, column):
    cells = itertools.product(range(3), range(4), range(4))
    rows = [f"{step / 10},car_{tx},car_{rx},{LOSS_DB[tx, rx] + step}" for step, tx, rx in cells]
    (path := tmp_path / "links.csv").write_text("\n".join([f"{column},tx_id,rx_id,path_loss", *rows]))
    if column == "lap":
        with pytest.raises(InputError, match=r"lap.*drop or step"):
            load_gains(path, unit="loss-db")
    else:
        expected_db = LOSS_DB + np.arange(3)[:, None, None, None]
        np.testing.assert_allclose(load_gains(path, unit="loss-db"), 10 ** (-expected_db / 10))


@pytest.mark.parametrize("shape", [(20, 4, 1, 4, 1, 1, 1), (20, 4, 1, 4, 1), (4, 4, 1, 1)])
def test_axes_of_antennas_are_named_as_the_cause(shape):
    with pytest.raises(InputError, match="squeeze"):
        load_gains(np.full(shape, 1e-6))


@pytest.mark.parametrize("column", ["z", "Height (m)", "altitude_m"])
def test_a_layout_must_be_flat(tmp_path, column):
    def layout(heights):
        rows = [f"d2d_tx,0,1,1,{heights[0]}", f"d2d_rx,0,1,3,{heights[1]}"]
        (path := tmp_path / "nodes.csv").write_text("\n".join([f"role,index,x,y,{column}", *rows]))
        return CellConfig().replace(layout=path, fading="none")

    assert sample_gains(layout(["1.5", "1.50"]), 1)[0, 0, 0, 0] == pytest.approx(0.25)
    with pytest.raises(InputError, match="different heights"):
        layout([0, 2.5])
