"""All that is known of a problem before it is solved. A form that a method needs is a predicate on it.

The forms are found from the data, so an SDPA file of a known form is solved as fast as the built-in model.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsdp._data.data import Data
from streamsdp._data.stored import StoredData
from streamsdp._store.problem_writer import COST
from streamsdp._structure.balances import Balances, Stiff
from streamsdp._structure.components import find_components
from streamsdp._structure.fixed_rows import Frames, Spheres
from streamsdp._structure.rows import Rows, classify
from streamsdp._structure.survey import Facts, survey
from streamsdp._types import Array


class Orthogonality(NamedTuple):
    """The Lovasz form: C = shift I - v v', one constraint fixes the trace, and each other one says X[i, j] = 0."""

    vector: Array
    shift: float
    #: That constraint, which reads coefficient tr X = coefficient trace.
    constraint: int
    coefficient: float
    trace: float


class PenalisedEntries(NamedTuple):
    """C is diagonal and positive, and each row is the penalty (coefficient X[i, j] - b)^2 / (2 softness)."""

    coefficient: float
    softness: float


class FixedBlocks(NamedTuple):
    """The form of synchronisation: the rows fix blocks of one order, and have no entry at the indices `free`."""

    frames: Frames
    free: Array
    #: Of all blocks together.
    trace: float

    def indicator(self) -> Array:
        """1 at each index in a block, and 0 at the free ones."""
        ones = np.ones(self.frames.members.size + len(self.free))
        ones[self.free] = 0
        return ones


@dataclass(frozen=True)
class Structure:
    data: Data
    facts: Facts
    #: None for functions, and where each row is one entry off the diagonal: there is nothing to tell apart.
    rows: Rows | None = None

    @classmethod
    def of(cls, data: StoredData) -> "Structure":
        facts = survey(data)
        found = cls(data, facts, None if facts.entrywise and data.m else classify(data, facts))
        if (fixed := found.fixed_diagonal) and data.constraints.unit and data.m == data.n:
            # Rows on distinct entries are orthogonal.
            return replace(found, facts=replace(facts, map_norm=float(np.abs(fixed.coefficients).max())))
        return found

    @property
    def stored(self) -> StoredData:
        assert isinstance(self.data, StoredData)
        return self.data

    @property
    def stiff(self) -> Stiff | None:
        return self.rows and self.rows.stiff

    @functools.cached_property
    def components(self) -> list[Array]:
        """The blocks that X really has, in stacks of one size. The first use takes a pass."""
        return find_components(self.stored) if self.facts.stored else [np.arange(self.data.n)[None]]

    def pass_work(self, width: int, rows: int | None = None) -> float:
        """A model of what an iteration costs for each pass, in multiply-adds. The constant is Python's share."""
        return (self.facts.cost_entries + 2 * self.facts.constraint_entries + 40 * (rows or self.data.n)) * width + 3e5

    @property
    def constraint_terms(self) -> int:
        """How many low-rank terms the constraints have."""
        return int(np.count_nonzero(self.stored.term_owners != COST))

    @property
    def cost_terms(self) -> int:
        return len(self.stored.term_owners) - self.constraint_terms

    @property
    def balances(self) -> Balances:
        assert self.rows
        return self.rows.balances

    @functools.cached_property
    def fixed_diagonal(self) -> Spheres | None:
        """The form of Max-Cut: X[i, i] is fixed unless i is idle, and all other rows are balances or repeats."""
        if (
            not (rows := self.rows)
            or not rows.counts.sphere
            or rows.counts.frame + rows.counts.zero + rows.counts.other
        ):
            return None
        fits = (rows.spheres.alone | rows.idle).all() and self.constraint_terms == rows.counts.balance
        return rows.spheres if fits else None

    @functools.cached_property
    def frames(self) -> FixedBlocks | None:
        """The spheres as frames of one order, which may be 1, if the only other rows are balances and repeats."""
        if not (rows := self.rows) or not rows.counts.sphere or rows.counts.zero + rows.counts.other:
            return None
        constraints, coefficients, values, alone, total = rows.spheres
        members = np.flatnonzero(alone)[:, None]
        frames = rows.frames or Frames(members, values[members], constraints[members], coefficients[members])
        return (
            FixedBlocks(frames, np.flatnonzero(~alone), float(values.sum())) if frames.members.size == total else None
        )

    @functools.cached_property
    def fixed_blocks(self) -> FixedBlocks | None:
        """The form of a pose graph, in one process. A C that couples nothing leaves nothing to synchronise."""
        if not self.rows or self.fixed_diagonal or self.data.session.group.size > 1 or not self.stored.couplings:
            return None
        plain = not (len(self.stored.term_owners) or len(self.rows.slacks.indices) or self.facts.has_inequalities)
        return self.frames if plain else None

    @functools.cached_property
    def orthogonality(self) -> Orthogonality | None:
        if not (rows := self.rows) or rows.counts.sphere != 1 or rows.counts.zero != self.data.m - 1:
            return None
        data, (constraints, coefficients, values, _, _) = self.stored, rows.spheres
        if data.couplings or len(data.cost.diagonal) > 1 or data.term_owners.tolist() != [COST] or np.ptp(values):
            return None
        vector = data.term_vector(0) * np.sqrt(max(-data.term_weights[0], 0.0))
        numbers = float(data.cost.diagonal[0]), int(constraints[0]), float(coefficients[0]), float(values[0])
        return Orthogonality(vector, *numbers) if vector.all() else None

    @functools.cached_property
    def penalised_entries(self) -> PenalisedEntries | None:
        if not (self.facts.entrywise and self.facts.cost_floor) or self.facts.has_inequalities or self.stored.couplings:
            return None
        coefficient, softness = map(self.stored.constant, ("values", "softness"))
        return PenalisedEntries(float(coefficient), float(softness)) if coefficient and softness else None

    @functools.cached_property
    def cost_scales(self) -> Array | None:
        """Where C is diagonal, positive and uneven: the diagonal of the S with S C S = facts.cost_floor I."""
        if not (self.facts.stored and self.facts.cost_floor) or self.stored.couplings or len(self.stored.term_owners):
            return None
        return np.sqrt(self.facts.cost_floor / diagonal) if len(diagonal := self.stored.cost.diagonal) > 1 else None
