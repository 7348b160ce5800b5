"""Pose graphs in the text formats of g2o and TORO, in which each line starts with the name of its record.

A pose is a row (x, y, angle) or (x, y, z, qx, qy, qz, qw). An information matrix is a row with its upper triangle,
translation first; in space, the rotation is measured by the quaternion's vector part. TORO's other order and its
Euler angles are converted to these.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._errors import InputError
from streamsdp._formats import POSE_GRAPH, Content
from streamsdp._formats.text.head import Head
from streamsdp._formats.text.kernels import scan
from streamsdp._formats.text.numbers import Numbers
from streamsdp._formats.text.tokens import Block, Dialect, blocks
from streamsdp._formats.text.write import text_rows
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import log
from streamsdp._types import Array


class Vertices(NamedTuple):
    ids: Array
    poses: Array
    places: Array


class Edges(NamedTuple):
    #: (count, 2). Each of `poses` is that of the second id, as seen from the first.
    ids: Array
    poses: Array
    information: Array
    places: Array


class Fixed(NamedTuple):
    ids: Array
    places: Array


class PoseGraph(NamedTuple):
    #: The file or the argument, as errors name it.
    name: str
    batches: Iterable[Vertices | Edges | Fixed]
    #: What `places` count.
    unit: str = "line"

    def error(self, place: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.unit} {place}: {message}")


def _from_euler(numbers: Array) -> Array:
    """(x, y, z, roll, pitch, yaw), which turns about the fixed axes x, y and z in that order."""
    (cr, cp, cy), (sr, sp, sy) = np.cos(numbers[:, 3:].T / 2), np.sin(numbers[:, 3:].T / 2)
    vector = (sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy)
    return np.column_stack([numbers[:, :3], *vector, cr * cp * cy + sr * sp * sy])


class _Record(NamedTuple):
    dimension: int
    #: The names of its ids, and of the numbers of its pose.
    ids: str
    pose: str
    #: For each entry of the information matrix, which of the numbers after the pose it is.
    information: tuple[int, ...] = ()
    convert: Callable[[Array], Array] | None = None

    @property
    def widths(self) -> tuple[int, int]:
        """Without the information matrix, and with it."""
        short = 1 + len(self.ids.split()) + len(self.pose.split())
        return short, short + len(self.information)


_PLANAR, _QUATERNION, _EULER = "x y angle", "x y z qx qy qz qw", "x y z roll pitch yaw"
_G2O = {
    "VERTEX_SE2": _Record(2, "id", _PLANAR),
    "EDGE_SE2": _Record(2, "from to", _PLANAR, tuple(range(6))),
    "VERTEX_SE3:QUAT": _Record(3, "id", _QUATERNION),
    "EDGE_SE3:QUAT": _Record(3, "from to", _QUATERNION, tuple(range(21))),
}
_TORO = {
    "VERTEX2": _Record(2, "id", _PLANAR),
    "EDGE2": _Record(2, "from to", _PLANAR, (0, 1, 4, 2, 5, 3)),
    "VERTEX3": _Record(3, "id", _EULER, convert=_from_euler),
    "EDGE3": _Record(3, "from to", _EULER, tuple(range(21)), _from_euler),
}
_TORO |= {"VERTEX": _TORO["VERTEX2"], "EDGE": _TORO["EDGE2"]}
_RECORDS = _G2O | _TORO
#: The planar edges of TORO, which some programs write with g2o's order of the information.
_OF_TWO_ORDERS = ("EDGE2", "EDGE")
#: A small angle is twice the quaternion's vector part, so information on angles is multiplied by this.
_PER_QUATERNION = np.kron([[1.0, 2], [2, 4]], np.ones((3, 3)))[np.triu_indices(6)]
#: Records that constrain nothing: sensors, their readings, and TORO's hints at which poses to merge.
_SKIPPED = re.compile(r"PARAMS_.*|(ROBOT|RAW)LASER\d|[FR]LASER|VERTEX_(TAG|ELLIPSE)|EQUIV")
#: The labels that may follow an edge's information. With three, it might be a whole planar matrix.
_MAX_LABELS = 2
#: A line whose commas can all be decimal marks.
_SPACED = re.compile(r"\s*[^\s,]+(\s+([^\s,]+|[-+]?\d+,\d[^\s,]*))*\s*")
#: Longer than any name of a record, and than any id of 64 bits.
_FIELD_BYTES = 24
#: From here on, a double does not tell whole numbers apart.
_EXACT = 2.0**53


def _has_record(head: Head, records: dict[str, _Record]) -> bool:
    rows = (re.split(r'[\s,;"]+', line.strip(' \t,;"')) for line in head.lines)
    return any(row[0] in records and len(row) >= records[row[0]].widths[0] for row in rows)


def is_g2o(head: Head) -> bool:
    return _has_record(head, _G2O)


def is_toro(head: Head) -> bool:
    return _has_record(head, _TORO)


def _texts(block: Block, fields: Array) -> Array:
    """The first bytes of each field."""
    positions = block.starts[fields, None] + np.arange(_FIELD_BYTES)
    characters = block.data.take(positions, mode="clip") * (positions < block.ends[fields, None])
    return np.asarray(characters.view(f"S{_FIELD_BYTES}")[:, 0])


def _ids(block: Block, fields: Array) -> Array:
    """Exact also beyond 2^53, where the keys of GTSAM lie."""
    values, message = block.values[fields], "the id {} is not a whole number of 64 bits. Correct the line."
    large = np.abs(values) >= _EXACT
    if (bad := (values != np.rint(values)) | (block.kinds[fields] >= scan.COMMA)).any():
        raise block.refuse(fields, bad, message)
    ids = np.where(large, 0, values).astype(np.int64)
    if large.any():
        texts = _texts(block, fields[large])
        digits = np.strings.lstrip(texts, b"+-")
        lengths, limit = np.strings.str_len(digits), str(2**63 - 1).encode()
        bad = ~np.strings.isdigit(digits) | (lengths > len(limit)) | ((lengths == len(limit)) & (digits > limit))
        if bad.any():
            raise block.refuse(fields[large], bad, message)
        ids[large] = texts.astype(np.int64)
    return ids


def _fixed(block: Block) -> Fixed:
    block.require_width(2, len(block.values), "FIX id ...")
    counts = block.widths - 1
    fields = np.arange(counts.sum()) + np.repeat(block.firsts + 1 - (np.cumsum(counts) - counts), counts)
    return Fixed(_ids(block, fields), np.repeat(block.lines, counts))


def _records(head: Head) -> Iterator[tuple[str, Block]]:
    """The lines of each block, by the name of their record."""
    has_commas = head.separator == "," and not all(_SPACED.fullmatch(head.lines[row.line - 1]) for row in head.rows)
    for block in blocks(head.source, Dialect(blanks=b",;" if has_commas else b";")):
        block = block.filled()
        names, firsts, kinds = np.unique(_texts(block, block.firsts), return_index=True, return_inverse=True)
        for kind in np.argsort(firsts):
            yield names[kind].decode(errors="replace").upper(), block.rows(kinds == kind)


def _is_definite(rows: Array) -> Array:
    """For upper triangles of order 3, by their leading minors."""
    a, b, c, d, e, f = rows.T
    with np.errstate(all="ignore"):
        return np.asarray((a > 0) & (a * d > b * b) & ((a * d - b * b) * (a * f - c * c) > (a * e - b * c) ** 2))


def _is_row_by_row(head: Head) -> bool:
    """Whether TORO's planar edges have g2o's order. The first ones that are definite in only one order decide."""
    record = _TORO["EDGE2"]
    (short, full), line = record.widths, 0
    for name, block in _records(head):
        if name in _OF_TWO_ORDERS and len(block := block.rows(block.widths >= full)):
            numbers = block.values[block.firsts[:, None] + np.arange(short, full)]
            own, by_rows = _is_definite(numbers[:, record.information]), _is_definite(numbers)
            if (own & ~by_rows).any():
                return False
            if (by_rows & ~own).any():
                line = int(block.lines[(by_rows & ~own).argmax()])
                message = "the information is positive definite only row by row, and not in TORO's order, so all edges"
                log.warning("%s", head.source.error(line, f"{message} are read row by row."))
                return True
            line = line or int(block.lines[by_rows.argmax()] * by_rows.any())
    if line:
        message = "the information is read in TORO's order, but would also do row by row. If that is meant,"
        log.warning("%s", head.source.error(line, f"{message} name the records EDGE_SE2."))
    return False


class _Parser:
    """Keeps what the earlier lines have shown of how the file is written."""

    def __init__(self, head: Head, options: ReadOptions) -> None:
        self.numbers = Numbers("value", options.decimal)
        self._row_by_row = functools.cache(lambda: _is_row_by_row(head))
        self._warned: set[str] = set()
        #: For each record, the fields of its first line with information.
        self._widths: dict[str, int] = {}

    def _warn(self, block: Block, message: str) -> None:
        if len(block) and message not in self._warned:
            self._warned.add(message)
            log.warning("%s", block.source.error(int(block.lines[0]), message))

    def _read(self, block: Block, start: int, stop: int) -> Array:
        fields = block.firsts[:, None] + np.arange(start, stop)
        return self.numbers.read(block, fields.ravel()).reshape(fields.shape)

    def _require_width(self, block: Block, name: str) -> None:
        """Labels may follow the information, but only on every line: on one, they are a slip that shifts numbers."""
        record = _RECORDS[name]
        short, full = record.widths
        if len(block) and name not in self._widths:
            rest = block.firsts[0] + np.arange(full, block.widths[0])
            are_labels = ((block.values[rest] % 1 == 0) | (block.kinds[rest] == scan.TEXT)).all()
            self._widths[name] = full + len(rest) * bool(record.information and len(rest) <= _MAX_LABELS and are_labels)
        width = self._widths.get(name, full)
        form = f"{name} {record.ids} {record.pose}" + f" and {full - short} entries of information" * (full > short)
        block.require_width(width, width, form + ", then labels as in the first edge" * (width > full))
        if width > full:
            self._warn(block, "what follows the information of an edge is ignored, as in g2o.")

    def parse(self, block: Block, name: str) -> Vertices | Edges:
        record = _RECORDS[name]
        (short, full), count = record.widths, len(record.ids.split())
        given = (block.widths != short) | (not record.information)
        self._require_width(block.rows(given), name)
        ids = _ids(block, (block.firsts[:, None] + np.arange(1, 1 + count)).ravel())
        poses = self._read(block, 1 + count, short)
        poses = record.convert(poses) if record.convert else poses
        if not record.information:
            return Vertices(ids, poses, block.lines)
        self._warn(block.rows(~given), "an edge without information gets the identity.")
        i, j = np.triu_indices(3 * (record.dimension - 1))
        information, numbers = np.tile(1.0 * (i == j), (len(block), 1)), self._read(block.rows(given), short, full)
        is_in_order = name in _OF_TWO_ORDERS and self._row_by_row()
        information[given] = numbers if is_in_order else numbers[:, record.information]
        return Edges(ids.reshape(-1, 2), poses, information * (_PER_QUATERNION if record.convert else 1), block.lines)


def _batches(head: Head, options: ReadOptions) -> Iterator[Vertices | Edges | Fixed]:
    source, parser, dimension = head.source, _Parser(head, options), 0
    for name, rows in _records(head):
        if name == "FIX":
            yield _fixed(rows)
        elif name in _RECORDS:
            if (dimension := dimension or _RECORDS[name].dimension) != _RECORDS[name].dimension:
                message = f"{name} is not in {dimension} dimensions, as the lines before it are. Split the file."
                raise source.error(int(rows.lines[0]), message)
            yield parser.parse(rows, name)
        elif not _SKIPPED.fullmatch(name):
            raise rows.refuse(
                rows.firsts,
                np.ones(1, bool),
                "the record {} is neither a pose nor an edge between two poses. Landmarks, priors and the like "
                "cannot be used: remove their lines. If the line is a title, start it with #.",
            )
    parser.numbers.finish(source)


def open_pose_graph(head: Head, options: ReadOptions) -> Content:
    return Content((POSE_GRAPH,), lambda final: PoseGraph(head.source.name, _batches(head, final)))


def g2o_lines(ids: Array, numbers: Array, dimension: int | None) -> bytes:
    """Vertices or edges, by the columns of `ids`; without a dimension, FIX lines."""
    names = (
        name for name, each in _G2O.items() if (each.dimension, len(each.ids.split())) == (dimension, ids.shape[1])
    )
    if not len(ids):
        return b""
    front = np.full(len(ids), next(names, "FIX").encode())
    for column in ids.T:
        front = np.strings.add(np.strings.add(front, b" "), column.astype("S20"))
    if numbers.size:
        front = np.strings.add(np.strings.add(front, b" "), np.array(text_rows(*numbers.T).splitlines()))
    return b"\n".join(front.tolist()) + b"\n"
