"""The data of a store, in their parts: the sparse C, the sparse constraints, and the low-rank terms of both."""

import functools
from collections.abc import Iterator

import numpy as np

from streamsdp._data.arrangement import Arrangement, arrange
from streamsdp._data.batches import Entries, StoredBatch
from streamsdp._data.constraint_rows import ConstraintRows
from streamsdp._data.cost_rows import CostRows
from streamsdp._data.data import Data, Sides
from streamsdp._data.dense import load_factors
from streamsdp._data.lowrank import TermSet, load_terms
from streamsdp._runtime.session import Session
from streamsdp._store.container import Container
from streamsdp._store.stream import ChunkStream
from streamsdp._types import Array


class StoredData(Data):
    """This process's share, which is tested against its checksums as it is opened."""

    def __init__(self, container: Container, session: Session) -> None:
        self.container, self._stream = container, ChunkStream(container, session.cache_bytes)
        with session.group.together():
            self.cost, self.constraints = CostRows(self._stream, session), ConstraintRows(self._stream, session)
            owners, weights, cost_terms, self.row_terms = load_terms(self._stream, session, self.constraints.share)
            self.factors = load_factors(self._stream, session)
            for factor in (ours := self.factors if session.group.rank == 0 else []):
                factor.admit()
        #: Those of C. The first process has them all.
        self.cost_terms: list[TermSet] = [terms for terms in (cost_terms, *ours) if terms]
        #: Of all processes' terms. The columns of the dense factors come last.
        self.term_owners = np.concatenate([owners, *(factor.owners for factor in self.factors)])
        self.term_weights = np.concatenate([weights, *(factor.weights for factor in self.factors)])
        n, m, offset = (container.attributes[name] for name in ("n", "m", "offset"))
        super().__init__(n, m, offset, session, self.constraints.share, self.constraints.vectors)
        self.may_have_inequalities = self.constant("sense") != 0
        #: Over all processes: the entries of C off its diagonal, and those of the constraints.
        self.couplings, self.entry_count = len(container["cost/columns"]), len(container["constraints/rows"])

    def constant(self, name: str) -> float | None:
        """The "values", "sense" or "softness" of all constraints, if they have the same."""
        return self.container[f"constraints/{name}"].constant

    def term_vector(self, position: int) -> Array:
        if position < len(vectors := self.container["lowrank/vectors"]):
            return vectors.load(position, position + 1)[0]
        position -= len(vectors)
        for factor in self.factors:
            if position < len(factor):
                break
            position -= len(factor)
        return factor.vectors(slice(position, position + 1))[0]

    @property
    def all_terms(self) -> list[TermSet]:
        """Of C, and of this process's constraints."""
        return [*self.cost_terms, self.row_terms]

    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        for piece in self.constraints.pieces:
            yield slice(piece.first - self.share.start, piece.stop - self.share.start), self.constraints.sides(piece)

    def row_batches(self) -> Iterator[StoredBatch]:
        return (StoredBatch(self.constraints, piece, self.row_terms) for piece in self.constraints.pieces)

    def entries(self) -> Iterator[Entries]:
        """Of this process's constraints. The owners are places in an m-vector."""
        for batch in self.row_batches():
            for some in batch.entries():
                yield some._replace(owners=some.owners + batch.place.start)

    @functools.cached_property
    def arrangement(self) -> Arrangement:
        """The rows of C as sweeps go through them. Arranging them may take passes."""
        return arrange(self.cost, self.session)

    def verify(self) -> None:
        with self.session.group.together():
            self._stream.verify_again(self.session.team)
