"""The commands in docs/checking.md do what the page says."""

import pytest

from tests.test_docs import follow


@pytest.mark.slow
def test_the_page_on_checking(tmp_path):
    before, after, in_python, generated = follow("docs/checking.md", tmp_path, ("sh", "python"))
    assert before.startswith("honest-setup") and "Add 1 link" in after and "No node is spare" in after
    assert in_python.startswith("guaranteed 4 0\n0.") and "guaranteed for f = 1" in generated
