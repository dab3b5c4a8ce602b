import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.errors import InputError
from byzobs.files.matrices import read_matrix
from tests.support import shared

A = np.array([[1, 0, 2], [0, 3, 0]])


@pytest.mark.parametrize("value", [A, A.astype(">f4"), np.asfortranarray(A.astype("uint8"))])
def test_numpy_files(tmp_path, value):
    np.save(tmp_path / "A.npy", value)
    np.savez_compressed(tmp_path / "model.npz", A=value, B=np.ones(3))
    for spec in ("A.npy", "model.npz:A"):
        matrix = read_matrix(spec, tmp_path)
        assert (matrix.dtype, matrix.tolist()) == (np.float64, A.tolist())
    assert read_matrix("model.npz:B", tmp_path).shape == (1, 3)


@pytest.mark.parametrize("value", [A * 1.0, A.astype("uint8"), scipy.sparse.csc_array(A * 1.0)])
@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_files(tmp_path, value, options):
    scipy.io.savemat(tmp_path / "one.mat", {"A": value}, **options)
    scipy.io.savemat(tmp_path / "model.mat", {"note": "text", "A": value}, **options)
    assert read_matrix("one.mat", tmp_path).tolist() == A.tolist()
    assert read_matrix("model.mat:A", tmp_path).tolist() == A.tolist()


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("", "Name one after a colon"),
        (":a", "Did you mean 'A'"),
        (":Z", "complex"),
        (":sys", "a struct with the fields 'A'"),
        (":sys.B", "has no field 'B'"),
        (":A.x", "variable of its own"),
        (":cube", "two dimensions"),
        (":none", "empty"),
        (":gap", "row 1, column 2: nan"),
        (":huge", "limit"),
    ],
)
def test_an_unfit_variable_is_refused(tmp_path, variable, message):
    variables = {"A": A, "Z": A * 1j, "sys": {"A": A}, "cube": np.ones((2, 2, 2)), "none": np.ones((0, 0))}
    variables |= {"gap": [[1, np.nan]], "huge": scipy.sparse.csc_array((10**9, 2))}
    scipy.io.savemat(tmp_path / "model.mat", variables)
    with pytest.raises(InputError, match=f"^{tmp_path}/model.mat.*{message}"):
        read_matrix("model.mat" + variable, tmp_path)


def test_nothing_is_unpickled(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    np.save(tmp_path / "A.npy", np.array([Touch()]))
    with pytest.raises(InputError, match="pickled"):
        read_matrix("A.npy", tmp_path)
    assert not (tmp_path / "touched").exists()
    np.load(tmp_path / "A.npy", allow_pickle=True)
    assert (tmp_path / "touched").exists()


def test_a_shape_is_refused_before_its_values_are_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as archive, archive.open("A.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="limit of 1,000"):
        read_matrix("model.npz", tmp_path)


def test_a_variable_that_unpacks_past_its_shape_is_refused(tmp_path, save):
    scipy.io.savemat(tmp_path / "model.mat", {"A": [[1.0]]})
    data, size = (tmp_path / "model.mat").read_bytes(), 10**7
    packed = zlib.compress(data[128:-12] + struct.pack("<I", size) + bytes(size))
    save(data[:128] + struct.pack("<II", 15, len(packed)) + packed, "model.mat")
    with pytest.raises(InputError, match="larger than its shape"):
        read_matrix("model.mat", tmp_path)


@settings(max_examples=300)
@given(st.sampled_from(["A", "S"]), st.dictionaries(st.integers(124, 359), st.integers(0, 255), max_size=3))
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_mat_file_gives_a_matrix_or_a_message(tmp_path_factory, name, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.mat"
    scipy.io.savemat(path, {"S": scipy.sparse.csc_array(A * 1.0), "A": A * 1.0})
    path.write_bytes(bytes(damage.get(at, byte) for at, byte in enumerate(path.read_bytes())))
    try:
        assert np.isfinite(read_matrix(f"{path}:{name}", path.parent)).all()
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize(("name", "states"), [("building.mat", 48), ("heat.mat", 200)])
def test_public_mat_files(name, states):
    folder = shared("data/plants")
    saved = scipy.io.loadmat(folder / name)
    assert np.array_equal(read_matrix(f"{name}:A", folder), saved["A"].toarray())
    assert read_matrix(f"{name}:C", folder).shape == (1, states)
