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
def test_links_and_commands_too_large_to_run_are_valid(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for _, block in blocks(page, "sh"):
        for command in commands(block):
            assert _parser().parse_args(command[: command.index("&")] if "&" in command else command).run
