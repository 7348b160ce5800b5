"""The outcome of a solve, and its form on disk."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsdp._errors import InputError, OutputError, StoreError, worded
from streamsdp._methods.method import Status
from streamsdp._problem import ANCESTORS, html_table
from streamsdp._recovery.bounds import ErrorBounds
from streamsdp._reduce.hermitian import complex_rows, real_rows
from streamsdp._resources import Budget
from streamsdp._runtime.group import Group
from streamsdp._solver.saving import save_together
from streamsdp._store.container import Container, open_container
from streamsdp._store.labels import Labels
from streamsdp._store.mapped import WINDOW_BYTES, fill, is_memory, mapped_zeros
from streamsdp._store.places import StorageOptions, located
from streamsdp._store.writer import Writer, output_format
from streamsdp._types import Array, PathLike

RESULT_SUFFIXES = (".zarr", ".h5", ".npz")
LAST_Y, POSITIONS = "last_y", "positions"
#: The arrays that have a row for each index of X. Those of a Hermitian problem are stored in real form.
FACTORS = ("factor", "ray")
_STORED_FIELDS = [
    "status", "objective", "bound", "gap", "infeasibility", "n", "m", "method", "iterations", "passes", "seconds",
    "tol", "assumed_trace", "failure_probability", "message", "model", "maximise", "blocks", "fingerprint",
]  # fmt: skip


@dataclass(frozen=True)
class Progress:
    """The state of a running solve, as the `callback` of `solve` gets it.

    Between checks of the bound, the last three figures are the method's estimates. Each is None where the method has
    no estimate at that moment.

    Attributes:
        iteration: The iterations so far.
        seconds: The time since the solve began, including earlier runs on the same checkpoint.
        passes: The passes over the data so far.
        rank: The present number of columns of the factor.
        objective: The objective, in the problem's own sense.
        gap: The relative gap, as in `Result`.
        infeasibility: The relative infeasibility, as in `Result`.
    """

    iteration: int
    seconds: float
    passes: int
    rank: int
    objective: float | None
    gap: float | None
    infeasibility: float | None


def history_arrays(records: Iterable[Progress]) -> dict[str, Array]:
    """One float64 array for each field, with NaN for None."""
    names = [entry.name for entry in dataclasses.fields(Progress)]
    table = np.array([[getattr(record, name) for name in names] for record in records], np.float64)
    return dict(zip(names, np.ascontiguousarray(table.reshape(-1, len(names)).T), strict=True))


def _plain(value: Any) -> Any:
    """As JSON can hold it: null, never NaN."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A solution with its certificate, as `solve`, `recover` and `load_result` return it.

    `objective` and `bound` are in the problem's own sense and units. X is held only as a factor.

    Attributes:
        status: How the solve ended. It compares equal to a string such as "optimal".
        message: What the status means for this run, and what to try next.
        objective: The objective of X. None for an infeasible or unbounded problem.
        bound: A checked bound on the optimum: an upper one for a maximisation, and a lower one for a minimisation.
            None if no bound was proven.
        gap: `|objective - bound| / (1 + |objective| + |bound|)`, or None without a bound.
        infeasibility: `|A(X) - b| / (1 + |b|)`, in the Euclidean norm. An inequality counts only where it is
            violated, and a penalised constraint does not count.
        assumed_trace: If not None, `bound` holds only if some solution has at most this trace.
        failure_probability: A bound on the chance that the random start of an eigenvalue computation made `bound`,
            or the proof of infeasibility, false. It is 0 if `bound` rests on nothing random.
        factor: A float64 array of shape (n, rank), with its rows in the order of the input. X is `factor @ factor.T`.
            If X has several blocks or a diagonal one, the entries of that product outside them mean nothing.
            For a Hermitian problem it is complex128, and X is `factor @ factor.conj().T`.
        y: The dual vector that proves `bound`, of shape (m,), with the slack `Z(y) = C - A'y`. A maximisation is
            solved as the minimisation of its negative, and y belongs to that. For an infeasible problem, y is the
            proof. If `memory` cannot hold it, the array is mapped from a scratch file.
        share: The constraints whose multipliers are in `y`. That is `range(m)`, except under MPI, where each rank
            holds a part.
        answer: What the model makes of X, such as "cut" and "cut_weight". Each model's function lists its keys.
            Where the input has ids, "labels" gives the id of each index ("row_labels" and "column_labels" for a
            matrix), or "first_label" gives the number of index 0. An unbounded problem has only its "ray".
        error_bounds: What `recover` computes with `bounds=True`, and None otherwise.
        method: The method that ended the run. From `recover`, it is "minfeas" or "minobj".
        iterations: The iterations of the method. Like the next two, it includes earlier runs on the same checkpoint.
        passes: The passes over the problem's data.
        seconds: The wall-clock time of the solve, without the rounding that makes `answer`.
        tol: The tolerance that was asked for.
        history: For each field of `Progress`, a float64 array of its values during the solve, with NaN for None.
            A long history is thinned to at most 1,000 records.
        slack_spectrum: An array of rows (position from 1, eigenvalue) that outlines the spectrum of Z(y). It is
            exact for a small n, an estimate for a large one, and empty without a bound.
        n: The order of X. This and the remaining fields are those of the `Problem`.
        m: The number of constraints.
        blocks: The sizes of the blocks of X.
        maximise: Whether the objective is maximised.
        model: The name of the model, or None.
        fingerprint: The hash of the problem's content.
    """

    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    infeasibility: float | None
    factor: Array
    y: Array
    share: range
    n: int
    m: int
    method: str
    iterations: int
    passes: int
    seconds: float
    tol: float
    assumed_trace: float | None
    failure_probability: float
    message: str
    model: str | None
    maximise: bool
    blocks: tuple[int, ...]
    fingerprint: str
    history: dict[str, Array]
    slack_spectrum: Array
    answer: dict[str, Any] = field(default_factory=dict)
    error_bounds: ErrorBounds | None = None
    _group: Group = field(default_factory=Group, repr=False)
    #: The method's own y, where another one gives a better bound. A warm start and a recovery go on from it.
    _last_y: Array | None = field(default=None, repr=False)
    #: Those of its problem. A warm start finds in them the constraints that it shares with another.
    _ancestors: list[list[Any]] = field(default_factory=list, repr=False)
    #: row * n + column of each constraint that is one entry of the model's data, by which a warm start finds its y.
    _positions: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", worded(self.message))

    @property
    def rank(self) -> int:
        """The number of columns of `factor`. The numerical rank of X may be lower."""
        return int(self.factor.shape[1])

    @property
    def hermitian(self) -> bool:
        """Whether X is complex Hermitian."""
        return np.iscomplexobj(self.factor)

    @property
    def conditional(self) -> bool:
        """Whether the bound holds only if some solution has trace at most `assumed_trace`."""
        return self.assumed_trace is not None

    @functools.cached_property
    def _block_ends(self) -> list[int]:
        return list(itertools.accumulate(map(abs, self.blocks)))

    def block_factor(self, index: int) -> Array:
        """Return the rows of `factor` that belong to one block of X, as a view of shape (size, rank).

        Args:
            index: The block's place in `blocks`, from 0.
        """
        if not -len(self.blocks) <= index < len(self.blocks):
            raise InputError(f"index: X has {len(self.blocks)} blocks, so {index} is none. Count from 0.")
        end = self._block_ends[index]
        return self.factor[end - abs(self.blocks[index]) : end]

    def block(self, index: int) -> Array:
        """Return one block of X as a dense array of shape (size, size), or (size,) for a diagonal block.

        Args:
            index: The block's place in `blocks`, from 0.
        """
        rows = self.block_factor(index)
        mirrored = rows.conj() if self.hermitian else rows
        return np.asarray(np.einsum("ij,ij->i", rows, mirrored).real if self.blocks[index] < 0 else rows @ mirrored.T)

    def summary(self) -> dict[str, Any]:
        """Return the fields and the entries of `answer` that are no arrays, as `streamsdp solve --json` prints them."""
        figures = {name: getattr(self, name) for name in _STORED_FIELDS if name != "blocks"}
        figures |= {"status": str(self.status), "rank": self.rank, "conditional": self.conditional}
        figures |= {key: value for key, value in self.answer.items() if not isinstance(value, np.ndarray | Labels)}
        if self.error_bounds:
            figures["error_bounds"] = dataclasses.asdict(self.error_bounds)
        return {key: _plain(value) for key, value in figures.items()}

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        scratch: PathLike | None = None,
    ) -> None:
        """Write the result for `load_result`. The file appears complete or not at all.

        Under MPI, every rank must call this.

        Args:
            path: A path or URL that ends in .zarr, .h5, .npz or .zip; or a group, as for the `store` of `read`.
            overwrite: Whether an existing result may be replaced. The problem's store never is, nor is a container
                that holds arrays which streamsdp did not write.
            storage_options: As in `read`.
            scratch: The folder in which a result for a URL or a group is put together. By default, the system's.

        Raises:
            InputError: If the path has another ending.
            OutputError: If the path exists and `overwrite` is not set, or it cannot be written.
        """
        format_ = output_format(path := located(path, storage_options), RESULT_SUFFIXES)

        def start() -> Writer:
            with contextlib.suppress(StoreError):
                if overwrite and open_container(path, "problem").fingerprint == self.fingerprint:
                    raise OutputError(f"{path}: is the store of this result's problem. Choose another name.")
            return Writer(path, format_, overwrite=overwrite, scratch=scratch)

        def finish(writer: Writer) -> None:
            arrays, attributes = self._stored_form()
            for name, array in arrays.items():
                writer.put(name, real_rows(array) if self.hermitian and name in FACTORS else array)
            writer.commit("result", attributes, version=5 if self.hermitian else 1)

        vectors = {"y": self.y} | ({} if self._last_y is None else {LAST_Y: self._last_y})
        save_together(self._group, start, self.m, vectors, finish)

    def _stored_form(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {"factor": self.factor, "slack_spectrum": self.slack_spectrum}
        arrays |= {f"history/{name}": array for name, array in self.history.items()}
        arrays |= {} if self._positions is None else {POSITIONS: self._positions}
        answer: dict[str, Any] = {"values": {}, "arrays": [], "labels": []}
        for name, value in self.answer.items():
            if isinstance(value, Labels):
                arrays |= value.to_arrays(name)
                answer["labels"].append(name)
            elif isinstance(value, np.ndarray):
                arrays[name] = value
                answer["arrays"].append(name)
            else:
                answer["values"][name] = _plain(value)
        attributes = {name: _plain(getattr(self, name)) for name in _STORED_FIELDS}
        attributes |= {
            key: value for key, value in (("hermitian", self.hermitian), (ANCESTORS, self._ancestors)) if value
        }
        bounds = self.error_bounds and dataclasses.asdict(self.error_bounds)
        return arrays, attributes | {"rank": self.rank, "answer": answer, "error_bounds": bounds}

    def _headline(self) -> dict[str, Any]:
        figures = self.summary()
        return {name: figures[name] for name in ("status", "objective", "bound", "gap", "infeasibility", "rank")}

    def __repr__(self) -> str:
        shown = {
            key: f"{value:.8g}" if isinstance(value, float) else repr(value) for key, value in self._headline().items()
        }
        return f"Result({', '.join(f'{key}={value}' for key, value in shown.items())})"

    def _repr_html_(self) -> str:
        return html_table("streamsdp result", self.summary())


def load_result(
    path: PathLike,
    *,
    memory: int | str | None = None,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
) -> Result:
    """Read a result that `Result.save` or the option `--out` wrote.

    Args:
        path: The result, in any place that `open` takes.
        memory: A limit on the memory of the process, as in `solve`. If the result does not fit, y is copied to a
            temporary file and mapped from there.
        scratch: The folder for that file. By default, the system's.
        storage_options: As in `read`.

    Raises:
        StoreError: If the path is missing, is no result, or is damaged or too new.
    """
    container, budget = open_container(located(path, storage_options), "result"), Budget.of(memory)
    container.admit(budget, scratch)
    held = container.stored_bytes <= budget.free or 8 * len(container["y"]) <= WINDOW_BYTES or is_memory(scratch)
    stored = (container[name] for name in ("y", LAST_Y) if name in container)
    result = _load(container, *(y.load() if held else fill(mapped_zeros(len(y), scratch), y.chunks()) for y in stored))
    return (
        dataclasses.replace(result, _positions=container[POSITIONS].load())
        if held and POSITIONS in container
        else result
    )


def load_without_y(path: PathLike) -> Result:
    """For uses of the factor and the answer alone: y can be far larger than both. Its `share` is empty."""
    return _load(open_container(path, "result"), np.zeros(0))


def _load(container: Container, y: Array, last_y: Array | None = None) -> Result:
    attributes, answer = container.attributes, container.attributes["answer"]
    arrays = {name: container[name].load() for name in container.names() if name not in ("y", LAST_Y, POSITIONS)}
    if attributes.get("hermitian"):
        arrays |= {name: complex_rows(arrays[name]) for name in FACTORS if name in arrays}
    fields: dict[str, Any] = {name: attributes[name] for name in _STORED_FIELDS}
    fields.update(status=Status(fields["status"]), blocks=tuple(fields["blocks"]))
    return Result(
        **fields,
        factor=arrays["factor"],
        y=y,
        _last_y=last_y,
        _ancestors=attributes.get(ANCESTORS, []),
        share=range(len(y)),
        history={name.removeprefix("history/"): arrays[name] for name in container.names("history/")},
        slack_spectrum=arrays["slack_spectrum"],
        answer=answer["values"]
        | {name: arrays[name] for name in answer["arrays"]}
        | {name: Labels.from_arrays(arrays, name) for name in answer["labels"]},
        error_bounds=attributes["error_bounds"] and ErrorBounds(**attributes["error_bounds"]),
    )
