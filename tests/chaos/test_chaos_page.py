import pytest

from tests.test_docs import follow


@pytest.mark.slow
def test_the_commands_on_the_chaos_page(tmp_path):
    printed, searched = follow("docs/chaos.md", tmp_path, ("sh",))
    assert "Held: none of 20 campaigns" in printed
    assert (tmp_path / "chaos.html").exists()
    assert "Held: none of 5 trials" in searched
