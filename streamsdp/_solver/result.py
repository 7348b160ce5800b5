"""The outcome of a solve, and its form on disk."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsdp._errors import InputError, worded
from streamsdp._methods.method import Status
from streamsdp._problem.group import Group
from streamsdp._problem.problem import html_table
from streamsdp._recovery.bounds import ErrorBounds
from streamsdp._resources import Budget
from streamsdp._store.container import Container, open_container
from streamsdp._store.labels import Labels
from streamsdp._store.mapped import WINDOW_BYTES, fill, in_runs, is_memory, mapped_zeros
from streamsdp._store.writer import Writer, output_format
from streamsdp._types import Array, PathLike

RESULT_SUFFIXES = (".zarr", ".h5", ".npz")
_STORED_FIELDS = [
    "status", "objective", "bound", "gap", "infeasibility", "n", "m", "method", "iterations", "passes", "seconds",
    "tol", "assumed_trace", "failure_probability", "message", "model", "maximise", "blocks", "fingerprint",
]  # fmt: skip


@dataclass(frozen=True)
class Progress:
    """One moment of a solve. Between checks the figures are estimates, and None where there is none."""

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
    """What `solve` and `recover` return. The figures are in the problem's own sense and units."""

    status: Status
    #: The objective of X = factor @ factor.T. None for an infeasible or unbounded problem.
    objective: float | None
    #: A checked bound on the optimum: above it in a maximisation, else below. None if there is none.
    bound: float | None
    gap: float | None
    infeasibility: float | None
    #: (n, rank)
    factor: Array
    #: The dual vector of the minimisation form; if infeasible, the proof. Under MPI, the rows `share` of it.
    #: Where the memory budget cannot hold it, it is mapped from a scratch file.
    y: Array
    share: range
    n: int
    m: int
    method: str
    iterations: int
    passes: int
    seconds: float
    tol: float
    #: If not None, `bound` holds on condition that some solution has at most this trace.
    assumed_trace: float | None
    #: The chance that the random start of an eigenvalue computation made `bound` false.
    failure_probability: float
    #: What the status means for this run, and what to try next.
    message: str
    model: str | None
    maximise: bool
    blocks: tuple[int, ...]
    fingerprint: str
    #: Arrays named after the fields of `Progress`.
    history: dict[str, Array]
    #: Rows (position, value) that outline the eigenvalues of Z(y); exact for small n.
    slack_spectrum: Array
    #: The model's answer, such as "cut" and "cut_weight"; "ray" for an unbounded problem.
    answer: dict[str, Any] = field(default_factory=dict)
    error_bounds: ErrorBounds | None = None
    _group: Group = field(default_factory=Group, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", worded(self.message))

    @property
    def rank(self) -> int:
        return int(self.factor.shape[1])

    @property
    def conditional(self) -> bool:
        """Whether the bound holds only if some solution has trace at most `assumed_trace`."""
        return self.assumed_trace is not None

    def block_factor(self, index: int) -> Array:
        """The rows of `factor` that belong to a block of X, counted from 0."""
        if not -len(self.blocks) <= index < len(self.blocks):
            raise InputError(f"index: X has {len(self.blocks)} blocks, so {index} is none. Count from 0.")
        start = sum(abs(size) for size in self.blocks[:index])
        return self.factor[start : start + abs(self.blocks[index])]

    def block(self, index: int) -> Array:
        """A block of X as a dense matrix; of a diagonal block, its diagonal."""
        rows = self.block_factor(index)
        return np.asarray(np.einsum("ij,ij->i", rows, rows) if self.blocks[index] < 0 else rows @ rows.T)

    def summary(self) -> dict[str, Any]:
        """The scalar figures, as `--json` prints them."""
        figures = {name: getattr(self, name) for name in _STORED_FIELDS if name != "blocks"}
        figures |= {"status": str(self.status), "rank": self.rank, "conditional": self.conditional}
        figures |= {key: value for key, value in self.answer.items() if not isinstance(value, np.ndarray | Labels)}
        if self.error_bounds:
            figures["error_bounds"] = dataclasses.asdict(self.error_bounds)
        return {key: _plain(value) for key, value in figures.items()}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a .zarr, .h5 or .npz result, whole or not at all. Under MPI, every rank calls this."""
        format_ = output_format(path, RESULT_SUFFIXES)

        def write(batches: Iterable[Array]) -> None:
            with Writer(path, format_, overwrite=overwrite) as writer:
                writer.put_batches("y", np.float64, (self.m,), in_runs(batches))
                arrays, attributes = self._stored_form()
                for name, array in arrays.items():
                    writer.put(name, array)
                writer.commit("result", attributes)

        self._group.funnel(self.y, write)

    def _stored_form(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays = {"factor": self.factor, "slack_spectrum": self.slack_spectrum}
        arrays |= {f"history/{name}": array for name, array in self.history.items()}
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


def load_result(path: PathLike, *, memory: int | str | None = None, scratch: PathLike | None = None) -> Result:
    """Read a result that `Result.save` or `--out` wrote.

    Where `memory` cannot hold y beside the rest, y is copied to a file in `scratch`, and mapped from there.
    """
    container, budget = open_container(path, "result"), Budget.of(memory)
    y = container["y"]
    if container.stored_bytes <= budget.free or 8 * len(y) <= WINDOW_BYTES or is_memory(scratch):
        return _load(container, y.load())
    return _load(container, fill(mapped_zeros(len(y), scratch), y.chunks()))


def load_without_y(path: PathLike) -> Result:
    """For uses of the factor and the answer alone: y can be far larger than both. Its `share` is empty."""
    return _load(open_container(path, "result"), np.zeros(0))


def _load(container: Container, y: Array) -> Result:
    attributes, answer = container.attributes, container.attributes["answer"]
    arrays = {name: container[name].load() for name in container.names() if name != "y"}
    fields: dict[str, Any] = {name: attributes[name] for name in _STORED_FIELDS}
    fields.update(status=Status(fields["status"]), blocks=tuple(fields["blocks"]))
    return Result(
        **fields,
        factor=arrays["factor"],
        y=y,
        share=range(len(y)),
        history={name.removeprefix("history/"): arrays[name] for name in container.names("history/")},
        slack_spectrum=arrays["slack_spectrum"],
        answer=answer["values"]
        | {name: arrays[name] for name in answer["arrays"]}
        | {name: Labels.from_arrays(arrays, name) for name in answer["labels"]},
        error_bounds=attributes["error_bounds"] and ErrorBounds(**attributes["error_bounds"]),
    )
