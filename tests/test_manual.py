"""The manual's commands and the example scenarios really run.

Each page runs from top to bottom in a new folder that holds `examples/`. A block whose first line
is a comment with a file name is saved under that name. `<!-- not run: why -->` exempts a block.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import relaybeam
from testbed.cli.main import COMMANDS
from testbed.scenario.load import load_scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n)?```(\w*)\n((?s:.*?))^```$", re.M)
# Those of labs are run by tests/loop/test_rehearsal.py.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.toml")) if "lab" not in path.name]


def blocks(page):
    return [(kind, text) for exempt, kind, text in BLOCK.findall(page.read_text()) if not exempt]


def has_code(page):
    return any(kind in ("sh", "python", "toml") for kind, _ in blocks(page))


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("page", [*filter(has_code, PAGES)], ids=lambda page: page.name)
def test_a_pages_commands_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for kind, text in blocks(page):
        named = re.match(r"# (\w+\.(py|toml))\n", text)
        if named or kind == "toml":
            file = tmp_path / (named[1] if named else "unnamed.toml")
            file.write_text(text)
            if kind == "toml":
                load_scenario(file)
        elif kind in ("sh", "python"):
            command = ["bash", "-ec", text] if kind == "sh" else [sys.executable, "-c", text]
            done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
            assert done.returncode == 0, f"{text}\n{done.stdout}{done.stderr}"


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(example, cli, tmp_path):
    cli("run", example, "--rounds", 2, "--out", "run")
    result = relaybeam.load_run(tmp_path / "run")
    assert result.status == "complete"
    assert (result.failure == "").mean() > 0.8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_hides_in_a_block_that_is_not_run(page):
    assert not [t for kind, t in blocks(page) if kind != "sh" and re.search("^relaybeam ", t, re.M)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_command_page_and_public_name_is_listed():
    commands, python, readme = (
        (ROOT / name).read_text() for name in ("docs/commands.md", "docs/python.md", "README.md")
    )
    assert [name for name in COMMANDS if f"| `{name} " not in commands] == []
    assert [name for name in relaybeam.__all__ if f"`{name}" not in python] == []
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
