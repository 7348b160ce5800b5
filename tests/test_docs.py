"""The examples in the manual run and print what it shows, and the API reference is complete.

Links between the pages under docs/ are checked by `mkdocs build --strict`.
"""

import dataclasses
import inspect
import re
import shlex
import shutil
import subprocess

import publish_benchmarks
import pytest
from reference import ROOT, run

import streamsdp
from streamsdp._cli.main import _parser, main
from streamsdp._cli.report import EXIT_CODES, REFUSED, SHORT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
#: Besides streamsdp, a console block runs these programs, which write and show small files. It skips any other.
FILE_TOOLS = ("cat", "echo", "head", "printf", "tail")
#: The lines of a summary that depend on neither the clock nor rounding.
STEADY = ("status", "model", "method", "n", "m", "verified", "globally optimal")


def blocks(page, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def session(block):
    """Each command of a console block, with the output shown after it."""
    for step in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        yield command, shown


def figures(output):
    """The values of a summary by their labels, whether it is a table or JSON."""
    table = re.findall(r"^([a-z]+(?: [a-z]+)*)  +(\S.*)", output, re.MULTILINE)
    return dict(table + re.findall(r'"(status)": "(\w+)"', output))


def error_message(output):
    """The message of a refusal on one line, with # for each number. Empty if there is none."""
    message = " ".join(output.partition("streamsdp: error:")[2].split())
    return re.sub(r"\d+(?:[.,]\d+)*(?:e[-+]\d+)?", "#", message)


def exit_code(shown):
    """The exit code that goes with the shown output."""
    summary = figures(shown)
    if error_message(shown):
        return REFUSED
    if "status" in summary:
        return EXIT_CODES.get(summary["status"], SHORT)
    return SHORT if summary.get("globally optimal") == "False" else 0


def outcome(arguments, capsys):
    """The exit code, the output and the error output."""
    if "--memory" in arguments:  # The budget would count whatever earlier tests left in this process.
        done = run(*arguments)
        return done.returncode, done.stdout, done.stderr
    capsys.readouterr()
    try:
        code = main(arguments)
    except SystemExit as stop:  # From argparse.
        code = stop.code
    return code, *capsys.readouterr()


def run_streamsdp(command, shown, capsys):
    """Run one command and compare it with its shown output, where `...` stands for text left out."""
    code, out, err = outcome(shlex.split(command.partition(" | ")[0], comments=True)[1:], capsys)
    report = f"$ {command}\n{err}{out}"
    assert code == exit_code(shown), report
    for part in error_message(shown).split("..."):
        assert part.strip() in error_message(err), report
    real = figures(out)
    for label, value in figures(shown).items():
        assert label in real, report
        assert label not in STEADY or value == real[label], report
    return code


def run_console(block, capsys):
    code = 0
    for command, shown in session(block):
        if command == "echo $?":
            assert shown.strip() == str(code)
        elif command.startswith("streamsdp "):
            code = run_streamsdp(command, shown, capsys)
        elif command.split()[0] in FILE_TOOLS:
            code = subprocess.run(command, shell=True, check=True, stdin=subprocess.DEVNULL).returncode


@pytest.fixture
def folder_with_data(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python", "console")], ids=lambda page: page.name
)
def test_examples_run(page, folder_with_data, capsys):
    """Python blocks and console blocks run in order. Blocks in other languages, such as sh, never run."""
    namespace = {}
    for language, block in blocks(page, "python", "console"):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        else:
            run_console(block, capsys)


@pytest.mark.parametrize(
    "block",
    [
        "$ streamsdp solve data/torus.txt\nstatus  stalled\n",
        "$ streamsdp solve data/torus.txt\nstatus  optimal\nn       401\n",
        "$ streamsdp solve data/torus.txt\nstatus  optimal\nwidth   30\n",
        "$ streamsdp solve data/torus.txt\n$ echo $?\n3\n",
        "$ streamsdp solve absent.txt\n",
        "$ streamsdp solve absent.txt\nstreamsdp: error: absent.txt: is upside down.\n",
    ],
)
def test_stale_output_is_noticed(block, folder_with_data, capsys):
    with pytest.raises(AssertionError):
        run_console(block, capsys)


def test_links_of_the_readme_lead_to_pages_and_headings():
    """The README is not part of the site, so the strict build does not see it."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", README.read_text()):
        linked = ROOT / target if target else README
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_commands_too_large_to_run_are_valid():
    """Those in sh blocks and in indented blocks, also behind srun, mpiexec or a path."""
    scripts = [block for page in PAGES for _, block in blocks(page, "sh", "bash")]
    indented = [block for page in PAGES for block in re.findall(r"^(?:    .*\n)+", page.read_text(), re.MULTILINE)]
    text = "".join(scripts + indented).replace("\\\n", " ")
    found = re.findall(r"^ *(?:(?:srun|mpiexec) (?:.*? )?|.*\.venv/bin/)?streamsdp ([^&|>\n]*)", text, re.MULTILINE)
    assert len(found) >= 5
    for command in found:
        assert _parser().parse_args(shlex.split(command, comments=True)).run


@pytest.mark.parametrize("page", publish_benchmarks.PAGES, ids=lambda page: page.name)
def test_tables_agree_with_their_records(page):
    text = page.read_text()
    emptied = re.sub(r"(?s)(<!-- (?:table|commands)[^>]*>).*?(<!-- end -->)", r"\1\2", text)
    assert emptied != text
    assert publish_benchmarks.published(emptied) == text


def test_every_record_has_its_command_in_the_manual():
    listed = re.findall(r"<!-- commands: (.*) -->", (ROOT / "docs" / "benchmarks.md").read_text())
    assert sorted(listed[0].split()) == sorted(path.stem for path in (ROOT / "docs" / "records").iterdir())


def test_the_reference_has_each_public_name_once():
    listed = re.findall(r"^::: streamsdp\.(.*)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(streamsdp.__all__)


@pytest.mark.parametrize("name", ["ErrorBounds", "LowRank", "Progress", "Result", "Verification"])
def test_a_docstring_describes_each_field(name):
    record = getattr(streamsdp, name)
    fields = {field.name for field in dataclasses.fields(record) if not field.name.startswith("_")}
    assert set(re.findall(r"^    (\w+): ", inspect.getdoc(record), re.MULTILINE)) == fields


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_formula_is_taken_for_html(page):
    """Outside code, <C, X> would vanish from the site without a warning."""
    prose = re.sub(r"^```(?s:.*?)^```|^    .*|`[^`]*`", "", page.read_text(), flags=re.MULTILINE)
    assert not re.findall(r"<(?!https?:)[A-Za-z][^<>\n]*>", prose)
