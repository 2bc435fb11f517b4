"""What a file says about itself is read or refused, never dropped."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from d2d_gym import CellConfig, InputError, load_gains, measure, sample_gains

CELL = CellConfig()
GAINS = sample_gains(CELL, 4, seed=1)
MATRIX = GAINS[0, 0]
DISTANCES = np.random.default_rng(0).uniform(0.1, 1, (6, 6))


def write(path, header, labels, rows, mark=","):
    lines = [[*map(str, own), *map(repr, row)] for own, row in zip(labels, rows.tolist(), strict=True)]
    path.write_text("\n".join(mark.join(map(str, line)) for line in [header] * bool(header) + lines))
    return path


# By the number of links: the header. By a row's number and the links: its labels.
WRITERS = {
    "R table": (lambda n: [f'"V{c + 1}"' for c in range(n)], lambda r, n: [f'"{r + 1}"'], " "),
    "R csv": (lambda n: ['""'] + [f'"V{c + 1}"' for c in range(n)], lambda r, n: [f'"{r + 1}"'], ","),
    "R subset": (lambda n: [f"V{c + 1}" for c in range(n)], lambda r, n: [3 * r + 7], "\t"),
    "no header": (lambda n: [], lambda r, n: [r + 1], " "),
    "savetxt": (lambda n: [], lambda r, n: [f"{r:.18e}"], " "),
    "pandas": (lambda n: ["", *range(n)], lambda r, n: [r], ","),
    "pandas printed": (lambda n: [*range(n)], lambda r, n: [r], "  "),
    "numbers alone": (lambda n: [*range(n)], lambda r, n: [], ","),
    "within a matrix": (lambda n: [], lambda r, n: [r % n], ";"),
    "two levels": (lambda n: ["drop", "tx", *range(n)], lambda r, n: [r // n, r % n], ","),
    "the drop": (lambda n: ["Drop"] + [f"rx{c}" for c in range(n)], lambda r, n: [r // n], ","),
}


@pytest.mark.parametrize("writer", WRITERS)
@given(links=st.integers(3, 6), drops=st.integers(1, 14))
def test_row_numbers_never_become_gains(tmp_path_factory, writer, links, drops):
    header, labels, mark = WRITERS[writer]
    gains = sample_gains(CellConfig(num_d2d=links - 1, num_cellular=1), drops, seed=1)
    rows, path = gains.reshape(-1, links), tmp_path_factory.mktemp("gains") / "g.txt"
    write(path, header(links), [labels(row, links) for row in range(len(rows))], rows, mark)
    try:
        assert np.array_equal(load_gains(path, axes="drop,tx,rx"), gains)
    except InputError as error:  # 8 rows of 4 are too few to show whether each row is a matrix of its own
        assert (links, drops) == (4, 2) and "or one matrix of 2 links per row" in str(error)


def test_row_numbers_do_not_stand_in_for_a_missing_column(tmp_path):
    path = write(tmp_path / "g.csv", [], [[row] for row in range(6)], MATRIX[:, 1:])
    with pytest.raises(InputError, match="6 rows and 5 columns"):
        load_gains(path)


@pytest.mark.parametrize("text", ["1,0.5\n2,0.25", "1,2\n2,1", "1,0,0\n0,1,0\n0,0,1", "1,2,3\n2,5,1\n3,1,4"])
def test_a_made_up_matrix_keeps_its_counting_numbers(tmp_path, text):
    (path := tmp_path / "g.csv").write_text(text)
    assert np.array_equal(load_gains(path, unit="power")[0], np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(
    ("header", "label"),
    [([""] + [f"Tx {c}" for c in range(6)], "ue{}"), ([], "rx_{}"), (["rx\\tx", *range(6)], "{}")],
)
def test_labels_tell_that_rows_are_receivers(tmp_path, header, label):
    path = write(tmp_path / "g.csv", header, [[label.format(row)] for row in range(6)], MATRIX.T)
    assert np.array_equal(load_gains(path), [MATRIX])
    with pytest.warns(UserWarning, match="labelled rx,tx"):
        load_gains(path, axes="tx,rx")


def test_links_in_another_order_are_refused_or_warned_of(tmp_path):
    order = [0, 1, 5, 2, 3, 4]
    path = write(tmp_path / "g.csv", ["", *range(6)], [[row] for row in order], MATRIX[order])
    with pytest.raises(InputError, match="Use the same order"):
        load_gains(path)
    write(path, ["", *order], [[row] for row in order], MATRIX[order][:, order])
    with pytest.warns(UserWarning, match="the file's order"):
        load_gains(path)


def test_columns_that_number_the_axes_give_the_shape(tmp_path):
    stored = GAINS.swapaxes(2, 3)
    labels, values = [*np.ndindex(stored.shape)], stored.reshape(-1, 1)
    path = write(tmp_path / "g.csv", ["drop", "channel", "rx", "tx", "gain"], labels, values)
    assert np.array_equal(load_gains(path), GAINS)
    with pytest.raises(InputError, match="Sort the rows and add"):
        load_gains(write(path, ["drop", "channel", "rx", "tx", "gain"], labels[1:], values[1:]))
    with pytest.raises(InputError, match="Add a header"):
        load_gains(write(path, [], labels, values), axes="drop,tx,rx")


@given(st.permutations(range(4)), st.sampled_from([(1, 2, 2), (2, 3, 3)]))
def test_those_columns_may_stand_in_any_order(tmp_path_factory, order, shape):
    gains = GAINS[: shape[0], 0, : shape[1], : shape[2]]
    lines = [("drop", "tx", "rx", "gain"), *((*place, gains[place]) for place in np.ndindex(shape))]
    path = tmp_path_factory.mktemp("long") / "g.csv"
    path.write_text("\n".join(",".join(str(line[column]) for column in order) for line in lines))
    np.testing.assert_array_equal(load_gains(path), gains[:, None])


@pytest.mark.parametrize("form", ["({:.17e}{:+.17e}j)", "{!r}{:+}i", "{!r} + {!r}i"])
def test_complex_numbers_in_text(tmp_path, form):
    amplitudes = np.sqrt(MATRIX) * np.exp(1j * np.arange(36).reshape(6, 6))
    rows = (",".join(form.format(h.real, h.imag) for h in row) for row in amplitudes.tolist())
    (path := tmp_path / "g.csv").write_text("\n".join(rows))
    assert np.allclose(load_gains(path, unit="amplitude"), [MATRIX], rtol=1e-12, atol=0)
    with pytest.raises(InputError, match="complex values; use unit"):
        load_gains(path)


def cell_of(*arrays):
    cell = np.empty((1, len(arrays)), object)
    for place, array in enumerate(arrays):
        cell[0, place] = array
    return cell


def test_a_field_of_a_struct_is_a_variable(tmp_path):
    savemat(path := tmp_path / "g.mat", {"s": {"gains": MATRIX, "more": {"H": 2 * MATRIX}}, "d": DISTANCES})
    assert np.array_equal(load_gains(path), [MATRIX])
    assert np.array_equal(load_gains(path, variable="s.more.H"), [2 * MATRIX])
    savemat(path, {"H": MATRIX, "settings": {"n": 5, "title": "site"}, "names": cell_of("a", "b")})
    assert np.array_equal(load_gains(path), [MATRIX])


@pytest.mark.parametrize(
    "held",
    [
        {"G": MATRIX},
        cell_of(MATRIX, MATRIX),
        cell_of({"G": MATRIX}),
        np.array([(MATRIX,), (MATRIX,)], [("G", object)]),
        scipy.sparse.csc_array(MATRIX),
        GAINS.reshape(-1, 6),
    ],
)
def test_no_other_matrix_is_read_in_place_of_one_in_a_matlab_container(tmp_path, held):
    savemat(path := tmp_path / "g.mat", {"H": held, "d": DISTANCES})
    with pytest.raises(InputError, match=r"holds .*H.*--variable"):
        load_gains(path)


def sparse_v73(file):
    sparse, group = scipy.sparse.csc_array(MATRIX), file.create_group("H")
    group.update({"data": sparse.data, "ir": sparse.indices, "jc": sparse.indptr})
    group.attrs.update({"MATLAB_class": np.bytes_("double"), "MATLAB_sparse": 6})


def cell_v73(file):
    file["#refs#/a"] = MATRIX
    file["H"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
    file["H"].attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize(("fill", "kind"), [(sparse_v73, "sparse"), (cell_v73, "cell")])
def test_nor_in_place_of_one_in_a_v73_container(tmp_path, fill, kind):
    with h5py.File(path := tmp_path / "g.mat", "w") as file:
        fill(file)
        file["d"] = DISTANCES
    with pytest.raises(InputError, match=r"holds H \(6, 6\), d"):
        load_gains(path)
    with pytest.raises(InputError, match=f"H is a MATLAB {kind}"):
        load_gains(path, variable="H")


def test_what_cannot_be_opened_is_named(tmp_path):
    np.savez(path := tmp_path / "g.npz", H=cell_of(MATRIX, MATRIX), d=DISTANCES)
    with pytest.warns(UserWarning, match="d is read as the gains, but the file also holds H"):
        load_gains(path)
    with h5py.File(path := tmp_path / "g.h5", "w") as file:
        file["d"], file["far"] = DISTANCES, h5py.ExternalLink("other.h5", "/G")
    with pytest.warns(UserWarning, match="also holds far"):
        load_gains(path)
    with h5py.File(path, "a") as file:
        file["gains"] = h5py.SoftLink("/far")
    with pytest.raises(InputError, match="gains is a broken link or a link to another file"):
        load_gains(path)


def test_links_within_a_file_are_followed(tmp_path):
    with h5py.File(path := tmp_path / "g.h5", "w") as file:
        file["runs/first/H"] = MATRIX
        file["hard"], file["latest"] = file["runs/first/H"], h5py.SoftLink("/runs/first")
        file["chained"], file["runs/loop"] = h5py.SoftLink("latest/H"), h5py.SoftLink("/runs")
    for variable in (None, "hard", "latest/H", "chained"):
        assert np.array_equal(load_gains(path, variable=variable), [MATRIX])


def with_attributes(path, array, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", data=array).attrs.update(attributes)
    return path


def test_packed_values_are_unpacked(tmp_path):
    packed = np.round((10 * np.log10(GAINS) + 50) / 0.01).astype(np.int16)
    path = with_attributes(tmp_path / "g.nc", packed, scale_factor=[0.01], add_offset=-50, units="dB")
    assert np.allclose(load_gains(path, unit="db"), GAINS, rtol=0.002, atol=0)
    with pytest.raises(InputError, match="gives its unit as 'dB'"):
        load_gains(path)
    with pytest.raises(InputError, match="mark as missing"):
        load_gains(with_attributes(path, GAINS, _FillValue=GAINS[1, 1, 1, 1]))
    with pytest.raises(InputError, match="not a single number"):
        load_gains(with_attributes(path, GAINS, scale_factor=[1, 2]))
    with pytest.warns(UserWarning, match="scale, which is not applied"):
        load_gains(with_attributes(path, GAINS, scale=10))


@pytest.mark.parametrize("as_netcdf", [False, True])
def test_named_dimensions_are_the_axes(tmp_path, as_netcdf):
    with h5py.File(path := tmp_path / "g.h5", "w") as file:
        file["H"] = GAINS.T
        for axis, name in zip(file["H"].dims, ["receiver", "transmitter", "channel", "sample"], strict=True):
            if as_netcdf:
                file.create_dataset(name, (1,), float).make_scale()
                axis.attach_scale(file[name])
            else:
                axis.label = name
    assert np.array_equal(load_gains(path), GAINS)
    with pytest.warns(UserWarning) as caught:
        load_gains(path, axes="tx,rx,channel,drop")
    assert "labelled rx,tx,channel,drop" in str(caught[0].message)


def test_a_mask_is_not_dropped():
    masked, powers_w = np.ma.masked_less(GAINS, 1e-4), np.full((3, 6), 0.01)
    for gains in (masked, list(masked)):
        with pytest.raises(InputError, match="gains has masked values"):
            measure(CELL, gains, powers_w)
    with pytest.raises(InputError, match="powers has masked values"):
        measure(CELL, GAINS, np.ma.masked_all((3, 6)))
    assert np.array_equal(load_gains(np.ma.masked_less(GAINS, 0)), GAINS)
