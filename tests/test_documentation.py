"""The code in the manual and in the examples runs, and every public name is documented."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

import jssm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
@pytest.mark.filterwarnings("error::jssm.ConvergenceWarning")
def test_the_code_of_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "__main__"}
    exec(compile("\n".join(code_of(page)), str(page), "exec"), names)
    assert any(value is jssm or value is jssm.multiscale for value in names.values())


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs_and_shows_something(example, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_has_a_docstring():
    assert [name for name in jssm.__all__ if not inspect.getdoc(getattr(jssm, name))] == []
