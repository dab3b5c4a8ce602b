"""Whatever a file holds, a reader returns a result or an InputError that starts with the path."""

from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.errors import InputError
from byzobs.files.matrices import read_matrix
from byzobs.files.networks import read_network
from byzobs.files.recordings import read_inputs, read_recording

CELLS = ["0", "1", "2", "1.0", "0,5", "", " ", "a", "from", "to", "time", "Total", "nan", "10:00", '"', "#", "{}"]
TABLES = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)).encode(),
    st.lists(st.lists(st.sampled_from([*CELLS, "[", "]", "sep=;", "²", "٣"]), max_size=5), max_size=6),
    st.sampled_from(",;\t "),
)
READERS = [
    lambda path: read_matrix(path.name, path.parent).size,
    lambda path: read_recording(path, [1]).rows,
    lambda path: read_recording(path, ["a", 2]).rows,
    lambda path: read_recording(path, ["1"]).rows,
    lambda path: read_inputs(path.name, path.parent, 1).rows,
    lambda path: read_inputs(path.name, path.parent, 2).rows,
    lambda path: len(read_network(path, None).names),
    lambda path: len(read_network(path, 0.5).names),
]


@settings(max_examples=300)
@given(TABLES | st.binary(max_size=30))
def test_no_file_gives_a_traceback_or_an_empty_result(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "anything.csv"
    path.write_bytes(content)
    for read in READERS:
        try:
            assert read(path) > 0
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
