import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.errors import InputError
from byzobs.files import text
from byzobs.files.text import read_text

SCENARIO = 'name = "Kühlturm 20 °C"\nf = 1\n'
WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", *WIDE])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_text(save, caplog, encoding, line_end):
    assert read_text(save(SCENARIO.replace("\n", line_end).encode(encoding)), 1000) == SCENARIO
    assert not caplog.text


def test_a_code_page_warns_only_where_it_matters(save, caplog):
    assert read_text(save("f = 1  # größer\n".encode("cp1252")), 1000) == "f = 1  # größer\n"
    assert not caplog.text
    assert read_text(save(SCENARIO.encode("cp1252")), 1000) == SCENARIO
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a\nb\0c\nddddddddddddddd", "line 2: a NUL byte"),
        (b"PK\x03\x04", "workbook"),
        (b"\xff\xfea\x00b", "UTF-16"),
        (b"x" * 101, "limit is 100"),
    ],
)
def test_what_is_not_text_is_refused(save, content, message):
    path = save(content)
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        read_text(path, 100)


def test_what_is_not_a_file_is_refused(tmp_path, save):
    save("", "Plant.toml")
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("pipe", "a pipe"), (".", "a folder"), ("plant.toml", "Did you mean 'Plant.toml'")]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, 100)


@settings(max_examples=60)
@given(
    st.lists(st.text("a1é€😀", max_size=5)),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16", "utf-32"]),
    st.integers(4, 9),
)
def test_the_size_of_a_chunk_does_not_matter(tmp_path_factory, lines, line_end, encoding, chunk_bytes):
    path = tmp_path_factory.getbasetemp() / "chunked.txt"
    path.write_bytes(line_end.join(lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
        assert read_text(path, 10**6) == "\n".join(lines)
