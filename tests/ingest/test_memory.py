"""The memory budget, on whole processes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stored import read_text

from streamsdp import read
from streamsdp._formats.text.write import text_rows

CHILD = """
import re, sys
from streamsdp import read
problem = read(sys.argv[1], memory="335MB", scratch=sys.argv[2], duplicates="max")
print(problem.fingerprint, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="the peak is read from /proc")
@pytest.mark.parametrize("header", [b"from to weight\n", b"user item rating\n"])
def test_memory_stays_flat_as_the_data_grow(header, tmp_path):
    read_text("a b\nb c\n")  # Compile here, so that neither child does.
    random, path, peaks = np.random.default_rng(0), tmp_path / "input", []
    (scratch := tmp_path / "scratch").mkdir()
    for count in (300_000, 3_000_000):
        path.write_bytes(header + text_rows(*random.integers(1, 9000, (3, count))))
        run = subprocess.run([sys.executable, "-c", CHILD, path, scratch], capture_output=True, text=True, check=True)
        fingerprint, peak = run.stdout.split()
        peaks.append(1024 * int(peak))
        assert list(scratch.iterdir()) == []
    assert fingerprint == read(path, duplicates="max").fingerprint
    assert peaks[1] < min(335e6, peaks[0] + 40e6)
