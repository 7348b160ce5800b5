"""The public handle on a problem."""

import copy
import html
from abc import ABC, abstractmethod
from typing import Any, Self

from streamsdp._data.dense import TILE_ELEMENTS
from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._data.stored import StoredData
from streamsdp._operators.oracle import Oracle
from streamsdp._operators.streamed import StreamedOracle
from streamsdp._runtime.session import Session
from streamsdp._store.container import Container
from streamsdp._store.problem_writer import FACTOR
from streamsdp._store.remote import TRANSFER_BYTES
from streamsdp._types import Array

#: The note that lists the problems from which one was made by additions, each as its fingerprint and its m.
ANCESTORS = "ancestors"


def html_table(title: str, rows: dict[str, Any]) -> str:
    cells = "".join(
        f"<tr><th>{html.escape(key)}</th><td>{html.escape(str(value))}</td></tr>" for key, value in rows.items()
    )
    return f"<table><caption>{html.escape(title)}</caption>{cells}</table>"


class Problem(ABC):
    """A semidefinite program, ready for `solve`.

        minimise <C, X>   subject to   A(X) = b,   X positive semidefinite

    It may also be a maximisation, and have inequalities and penalised constraints. Do not construct one: call `open`,
    `read`, `sdp`, `Builder`, `matrix_free`, or a model such as `maxcut`. A problem is immutable, so it can be solved
    many times, also by several threads at once. One that lives in a store keeps its data on disk, and goes to a
    process pool as a reference to that store.
    """

    #: Where the data is kept, if it is stored.
    _container: Container | None = None
    #: The n x r arrays that a pass needs for itself.
    _oracle_blocks = 0
    #: Whether its passes take m-vectors a piece at a time.
    _streams_vectors = False
    #: A factor that was fitted while the problem was made, from which a solve starts.
    _start: Array | None = None

    def __init__(self, attributes: dict[str, Any], fingerprint: str) -> None:
        self._attributes, self._fingerprint = attributes, fingerprint

    def __copy__(self) -> Self:
        vars(problem := object.__new__(type(self))).update(vars(self))
        return problem

    @property
    def n(self) -> int:
        """The order of X, which is the sum of the orders of its blocks."""
        return int(self._attributes["n"]) // (1 + self.hermitian)

    @property
    def m(self) -> int:
        """The number of constraints."""
        return int(self._attributes["m"])

    @property
    def blocks(self) -> tuple[int, ...]:
        """The orders of the blocks of X. A negative size -k marks a diagonal block, of k non-negative numbers."""
        sizes = self._attributes["blocks"]
        return tuple(size // 2 for size in sizes) if self.hermitian else tuple(sizes)

    @property
    def hermitian(self) -> bool:
        """Whether X is complex Hermitian, and not real symmetric."""
        return bool(self._attributes.get("hermitian"))

    @property
    def maximise(self) -> bool:
        """Whether the objective is reported as a maximum, so that `bound` lies above it."""
        return bool(self._attributes["maximise"])

    @property
    def model(self) -> str | None:
        """The name of the model that made the problem, such as "maxcut". None for a general SDP."""
        return self._attributes["model"]

    @property
    def fingerprint(self) -> str:
        """A hash of the content, by which results and checkpoints name their problem.

        It is the same in memory, in Zarr and in HDF5.
        """
        return self._fingerprint

    @abstractmethod
    def _oracle(self, session: Session) -> Oracle:
        """The oracle for one solve."""

    @property
    def _lineage(self) -> list[list[Any]]:
        """Its ancestors from the first on, and then itself."""
        return [*self._attributes.get("notes", {}).get(ANCESTORS, ()), [self.fingerprint, self.m]]

    def _real_form(self) -> Self:
        """The problem as it is stored and solved. Below the public functions, all problems are real."""
        problem = copy.copy(self)
        problem._attributes = self._attributes | {"hermitian": False}
        return problem

    def _starting_from(self, factor: Array) -> Self:
        problem = copy.copy(self)
        problem._start = factor
        return problem

    def _buffer_bytes(self, vector: int) -> tuple[int, int]:
        """What the oracle holds, given the bytes of an m-vector: once, and for each thread."""
        return 8 * vector + 150 * self.n, 0

    def _model_arrays(self, prefixes: tuple[str, ...] = ("",)) -> dict[str, Array]:
        """Those of the model's own arrays whose names start with one of the prefixes."""
        assert self._container is not None
        names = [name for prefix in prefixes for name in self._container.names(f"model/{prefix}")]
        return {name.removeprefix("model/"): self._container[name].load() for name in names}

    def _describe(self) -> dict[str, Any]:
        sense = "maximise" if self.maximise else "minimise"
        facts = {"model": self.model, "sense": sense, "n": self.n, "m": self.m, "blocks": len(self.blocks)}
        facts |= {"hermitian": True} if self.hermitian else {}
        if self._container is None:
            return facts
        return facts | {"store": None if self._container.in_memory else self._container.name}

    def __repr__(self) -> str:
        fields = ", ".join(f"{key}={value!r}" for key, value in self._describe().items() if value is not None)
        return f"Problem({fields})"

    def _repr_html_(self) -> str:
        return html_table("streamsdp problem", self._describe())


class StoredProblem(Problem):
    """A problem in a container, on disk or in memory."""

    _container: Container
    _streams_vectors = True

    def __init__(self, container: Container) -> None:
        super().__init__(container.attributes, container.fingerprint)
        self._container = container

    def _oracle(self, session: Session) -> Oracle:
        return StreamedOracle(StoredData(self._container, session))

    def _buffer_bytes(self, vector: int) -> tuple[int, int]:
        """Once, the kernels' scratch. For each thread, a piece of each array, and a chunk being verified."""
        container = self._container
        streamed = {name: container[name] for name in container.names() if container[name].constant is None}

        def piece(prefix: str, entries: int) -> int:
            arrays = (array for name, array in streamed.items() if name.startswith(prefix))
            return sum(min(len(array), entries) * array.layout.row_bytes for array in arrays)

        once = 48 * min(len(container["constraints/rows"]), PIECE_ENTRIES) + 64 * len(container["lowrank/owners"])
        once += 3 * piece("lowrank/vectors", container["lowrank/vectors"].layout.chunk_rows)
        factors = sum(array.shape[1] for name, array in streamed.items() if name.startswith(FACTOR))
        once += 64 * (factors + self.n * bool(factors))
        cost = (
            24 * TILE_ELEMENTS * bool(factors)
            + piece("cost/columns", 5 * PIECE_ENTRIES)
            + piece("cost/values", 5 * PIECE_ENTRIES)
        )
        once += min(2 * container.stored_bytes, TRANSFER_BYTES) * container.is_remote
        chunk = min(container.stored_bytes, 8_000_000) * (1 + container.is_decoded)
        return once, piece("constraints/", PIECE_ENTRIES) + cost + chunk
