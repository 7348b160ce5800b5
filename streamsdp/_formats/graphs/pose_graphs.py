"""Pose graphs in the text formats of g2o and TORO, in which each line starts with the name of its record.

A pose is a row (x, y, angle) or (x, y, z, qx, qy, qz, qw). An information matrix is a row with its upper triangle,
translation first. TORO's other order and its Euler angles are converted to these.
"""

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
#: TORO takes the identity where this record has no information matrix.
_MAY_BE_SHORT = "EDGE3"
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


def _parse(block: Block, name: str, numbers: Numbers) -> Vertices | Edges:
    record = _RECORDS[name]
    (short, full), count = record.widths, len(record.ids.split())
    form = f"{name} {record.ids} {record.pose}" + f" and {full - short} entries of information" * (full > short)
    given = (block.widths != short) | (name != _MAY_BE_SHORT)
    block.rows(given).require_width(full, full, form)

    def read(rows: Array | slice, start: int, stop: int) -> Array:
        fields = block.firsts[rows, None] + np.arange(start, stop)
        return numbers.read(block, fields.ravel()).reshape(fields.shape)

    ids = _ids(block, (block.firsts[:, None] + np.arange(1, 1 + count)).ravel())
    poses = read(slice(None), 1 + count, short)
    poses = record.convert(poses) if record.convert else poses
    if not record.information:
        return Vertices(ids, poses, block.lines)
    i, j = np.triu_indices(3 * (record.dimension - 1))
    information = np.tile(1.0 * (i == j), (len(block), 1))
    information[given] = read(given, short, full)[:, record.information]
    return Edges(ids.reshape(-1, 2), poses, information, block.lines)


def _batches(head: Head, options: ReadOptions) -> Iterator[Vertices | Edges | Fixed]:
    source, numbers, dimension = head.source, Numbers("value", options.decimal), 0
    for block in blocks(source, Dialect(blanks=b",;" if head.separator == "," else b";")):
        block = block.filled()
        names, firsts, kinds = np.unique(_texts(block, block.firsts), return_index=True, return_inverse=True)
        for kind in np.argsort(firsts):
            name, rows = names[kind].decode(errors="replace").upper(), block.rows(kinds == kind)
            if name == "FIX":
                yield _fixed(rows)
            elif name in _RECORDS:
                if (dimension := dimension or _RECORDS[name].dimension) != _RECORDS[name].dimension:
                    message = f"{name} is not in {dimension} dimensions, as the lines before it are. Split the file."
                    raise source.error(int(rows.lines[0]), message)
                yield _parse(rows, name, numbers)
            elif not name.startswith("PARAMS_"):  # Those only describe the sensors that see landmarks.
                raise rows.refuse(
                    rows.firsts,
                    np.ones(1, bool),
                    "the record {} is neither a pose nor an edge between two poses. Landmarks, priors and the like "
                    "cannot be used: remove their lines. If the line is a title, start it with #.",
                )
    numbers.finish(source)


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
