"""From an SDPA file to a problem: C = -F0, A_k = F_k, b = c, reported as a maximum."""

from collections.abc import Callable
from functools import partial

from streamsdp._errors import InputError
from streamsdp._formats.sdp.sdpa import SdpaFile
from streamsdp._general.matrices import store_matrices
from streamsdp._ingest.importer import Importer
from streamsdp._ingest.repeats import REMEDY
from streamsdp._problem import StoredProblem
from streamsdp._progress import log


def _conflict(name: str, open_file: Callable[[], SdpaFile], matrix: int, row: int, column: int) -> InputError:
    """Read the file again, for the lines."""
    file, first = open_file(), None
    for _ in file.rhs():
        pass
    for part in file.entries():
        hits = (part.matrices == matrix) & (part.rows == row) & (part.columns == column)
        for value, line in zip(part.values[hits].tolist(), part.lines[hits].tolist(), strict=True):
            first = first or (value, line)
            if value != first[0]:
                return InputError(
                    f"{name}, line {line}: {file.describe(matrix, row, column)} is {value!r}, "
                    f"but also {first[0]!r} at line {first[1]}; (i, j) and (j, i) are one entry. {REMEDY}"
                )
    return InputError(f"{name}: changed while it was being read. Run the import again.")


def build_sdpa(content: tuple[str, Callable[[], SdpaFile]], importer: Importer) -> StoredProblem:
    name, open_file = content
    stored = store_matrices(name, open_file, importer, partial(_conflict, name, open_file))
    file = stored.file
    importer.notes.update(order=file.n, blocks=len(file.sizes), constraints=file.m, entries=stored.entries)
    repeats = 0 if file.dense else stored.repeats  # The dense layout lists both triangles.
    importer.count("repeats_merged", repeats)
    importer.count("rank_one_terms", stored.terms)
    for section in sorted(file.sections):
        log.warning("%s: the %s section is dropped, so this is a relaxation of the file's problem", name, section)
    if repeats and importer.duplicates is None:
        log.warning("%s: entries given twice with one value count once; to add them, use --duplicates sum", name)
    return importer.commit(stored.writer, maximise=True, blocks=file.sizes.tolist())
