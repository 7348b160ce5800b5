"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from reference import ROOT

from streamsdp._cli.main import _parser, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EVERY_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [
        shlex.split(line.removeprefix("$ "), comments=True)[1:] for line in lines if re.match(r"(\$ )?streamsdp ", line)
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python", "console")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks and console blocks run in order, in a folder that holds only data/."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, block in blocks(page, "python", "console"):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        for command in commands(block) if language == "console" else ():
            assert main(command) == 0, command


@EVERY_PAGE
def test_links_lead_to_pages_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_commands_too_large_to_run_are_valid():
    """Those in shell scripts and in indented blocks, also behind srun or a path."""
    texts = (page.read_text().replace("\\\n", " ") for page in PAGES)
    found = re.findall(
        r"^(?:    |srun |mpiexec .*? |.*\.venv/bin/)streamsdp ([^&|>\n]*)", "\n".join(texts), re.MULTILINE
    )
    assert len(found) >= 10
    for command in found:
        assert _parser().parse_args(shlex.split(command, comments=True)).run
