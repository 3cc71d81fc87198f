"""The manual's code runs, and prints what the manual says."""

import ast
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from graphuq.cli import main
from graphuq.limits import DEFAULTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_prints_what_is_shown(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {"__name__": "manual"}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", re.sub(r"`.*?`", "", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_generated_pages_are_up_to_date():
    """Run scripts/make_docs.py if not. The page may list more operations than an older NumPy has."""
    pages = runpy.run_path(str(ROOT / "scripts" / "make_docs.py"))["PAGES"]
    assert pages["api.md"]() == (ROOT / "docs" / "api.md").read_text()
    now, listed = pages["operations.md"](), (ROOT / "docs" / "operations.md").read_text()
    assert set(re.findall("`.*?`", now)) <= set(re.findall("`.*?`", listed))


def undescribed_arguments(page):
    """An argument is described if its entry names it in backticks, or if a shared row covers its function."""
    shared = re.findall(r"^\| (`.*?) \| `?(Any|\w+)", page.partition("### ")[0], re.MULTILINE)
    missing = []
    for title, entry in re.findall(r"^### `(.*?)`\n\n(.*?)(?=^##)", page, re.MULTILINE | re.DOTALL):
        own, _, members = entry.partition("Members:")
        calls = re.findall(rf"\A`({title})\((.*)\)`\n([\s\S]*)", own) + re.findall(r"`(\w+)\((.*?)\)`(.*)", members)
        for name, signature, text in calls:
            text += "".join(names for names, owner in shared if owner in ("Any", title, name.partition("_")[0]))
            arguments = [node.arg for node in ast.walk(ast.parse(f"lambda {signature}: 0")) if type(node) is ast.arg]
            missing += [f"{title}: {name}({argument})" for argument in arguments if f"`{argument}`" not in text]
    return missing


def test_the_api_reference_describes_every_argument():
    page = (ROOT / "docs" / "api.md").read_text()
    assert undescribed_arguments(page) == []
    assert undescribed_arguments(page.replace("- `damping`", "")) == ["fixed_point: fixed_point(damping)"]
    assert undescribed_arguments(page.replace("`confidence`", "")) == ["Result: interval(confidence)"]


def test_the_commands_that_use_the_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    lines = [
        line for page in PAGES for line in re.findall(r"^graphuq (\w+ examples/.*)", page.read_text(), re.MULTILINE)
    ]
    assert len(lines) > 3
    for line in lines:
        assert main([word.replace("examples/", f"{ROOT}/examples/") for word in shlex.split(line, comments=True)]) == 0
        assert "warning" not in capsys.readouterr().err


def test_the_limits_are_as_documented():
    rows = re.findall(r"^\| `(\w+)` \| ([\de]+) \|", (ROOT / "docs" / "methods.md").read_text(), re.MULTILINE)
    assert {name: float(value) for name, value in rows} == DEFAULTS
