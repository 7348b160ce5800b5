"""Messages name flags on the command line, and arguments in Python."""

import ast
import inspect
import re

import pytest
from reference import ROOT, cycle

import streamsdp
from streamsdp._cli.main import main
from streamsdp._errors import worded


@pytest.mark.parametrize(
    ("shell", "python"),
    [
        ("Raise --memory or --max-rank, or loosen --tol.", "Raise `memory` or `max_rank`, or loosen `tol`."),
        ("Give it at least --memory 12.5GB.", 'Give it at least memory="12.5GB".'),
        ("Use --model noisy-completion, or --format edges.", 'Use model="noisy-completion", or format="edges".'),
        ("Use a --model for it (see --encoding)", "Use a `model` for it (see `encoding`)"),
        ("with --duplicates first|last.", 'with duplicates="first" or "last".'),
        ("pass --columns 1,2", 'pass columns="1,2"'),
        ("with --decimal . or --decimal ,", 'with decimal="." or decimal=","'),
        ("pass --overwrite or --no-header.", "pass overwrite=True or header=False."),
    ],
)
def test_flags_become_arguments(shell, python):
    assert worded(shell) == python
    assert worded(python) == python


@pytest.mark.parametrize("text", ["runs/--rank: is gone", "my --tol.txt", "the id '--model'", "a--rank", "srun --mpi"])
def test_other_text_is_left_alone(text):
    assert worded(text) == text


def test_each_flag_in_a_message_of_the_library_has_an_argument():
    public = (getattr(streamsdp, name) for name in streamsdp.__all__)
    arguments = {name for value in public if inspect.isfunction(value) for name in inspect.signature(value).parameters}
    flags = set()
    for path in (ROOT / "streamsdp").rglob("*.py"):
        if "_cli" not in path.parts and path.name != "_errors.py" and "--" in (source := path.read_text()):
            nodes = list(ast.walk(ast.parse(source)))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = (str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
            flags.update(flag for text in texts for flag in re.findall(r"--[a-z][a-z-]*", text))
    assert len(flags) > 10
    assert {flag for flag in flags if worded(flag).strip("`").partition("=")[0] not in arguments} == set()


def test_each_caller_gets_its_own_names(tmp_path, capsys, caplog):
    graph, saved = tmp_path / "graph.txt", tmp_path / "r.npz"
    graph.write_bytes("é b\nb c\nc é\n".encode("cp1252"))
    assert main(["solve", str(graph), "--memory", "1MB"]) == 2
    assert "at least --memory " in capsys.readouterr().err
    assert main(["solve", str(graph), "--max-iterations", "0", "--out", str(saved)]) == 3
    out, err = capsys.readouterr()
    assert "with --warm-start" in out and "(see --encoding)" in err

    caplog.clear()
    with pytest.raises(streamsdp.MemoryBudgetError, match=r'at least memory="\d+MB"'):
        streamsdp.solve(streamsdp.read(graph), memory="1MB")
    assert "(see `encoding`)" in caplog.text
    for result in (streamsdp.solve(streamsdp.maxcut(cycle(5)), max_iterations=0), streamsdp.load_result(saved)):
        assert "with `warm_start`" in result.message
