"""Every row of inputs/expected.csv has its outcome. Words in backticks must be in the refusal or a warning."""

import csv
import re

import pytest
from stored import INPUTS

import streamsdp
from streamsdp._errors import worded

with (INPUTS / "expected.csv").open() as table:
    ROWS = list(csv.DictReader(table))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_outcome(row, caplog):
    phrases = [worded(phrase) for phrase in re.findall(r"`(.*?)`", row["what"])]
    path, model, expected = INPUTS / row["file"], row["model"] or None, row["expected"]
    if expected == "refused":
        with pytest.raises(streamsdp.InputError) as refusal:
            streamsdp.read(path, model=model)
        for part in (row["file"], *phrases, *re.findall(r"line \d+|(?<=--)\w+", row["what"])):
            assert part in str(refusal.value)
        return
    result = streamsdp.solve(streamsdp.read(path, model=model), tol=1e-6)
    assert all(phrase in caplog.text for phrase in phrases)
    if expected in ("infeasible", "unbounded"):
        assert result.status == expected
    else:
        assert result.status == "optimal"
        assert result.objective == pytest.approx(float(expected), rel=2e-5, abs=0 if float(expected) else 1e-5)
