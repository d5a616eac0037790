"""Run every example in the README, the manual and the docstrings."""

import doctest
import importlib
import re
import sys
from pathlib import Path

import pytest
from processes import output_of, run

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FILE_NAME = re.compile(r"(?:#|//) ([\w.]+\.(?:py|csv|toml|mod))\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    """A block whose first line is `# name.py` is also saved under that name, for the commands that follow."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = ""
    commands = []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if named := FILE_NAME.match(block):
            (tmp_path / named[1]).write_text(block[named.end() :])
        if language == "python":
            script += block + "\n"
        elif language == "console":
            commands += re.findall(r"^\$ ((?:sparsegrid|mpiexec) .*)", block, re.MULTILINE)
    if script:
        (tmp_path / "page_examples.py").write_text(script)
        output_of(run([sys.executable, "page_examples.py"], tmp_path))
    for command in commands:
        output_of(run(["sh", "-c", command], tmp_path))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_docstring_examples_hold():
    attempted = 0
    for package in ("sparsegrid", "sparsegrid.solvers", "sparsegrid.models", "sparsegrid.cli"):
        for folder in map(Path, importlib.import_module(package).__path__):
            for path in (path for path in folder.rglob("*.py") if ">>> " in path.read_text()):
                name = ".".join([package, *path.relative_to(folder).with_suffix("").parts]).removesuffix(".__init__")
                result = doctest.testmod(importlib.import_module(name))
                assert result.failed == 0, name
                attempted += result.attempted
    assert attempted > 0


def test_each_public_name_imports_from_where_the_manual_lists_it():
    rows = re.findall(r"^\|( `sparsegrid[\w.]*`)? \|(.*)\|.*\|$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    module, missing = None, []
    for named, names in rows:
        module = importlib.import_module(named.strip(" `")) if named else module
        missing += [name for name in re.findall(r"`(\w+)`", names) if not hasattr(module, name)]
    assert len(rows) > 10 and missing == []
