"""A warm start from the result of a related problem: a common base, or the same model on other data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsdp._ingest.axis import UNKNOWN, Axis
from streamsdp._linalg.blocks import aligned, aligned_copy
from streamsdp._models.completion.refit import refit, residuals
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import ANCESTORS, Problem
from streamsdp._resources import Budget
from streamsdp._solver.point import Point
from streamsdp._solver.result import POSITIONS
from streamsdp._solver.setup import Setup
from streamsdp._store.labels import Labels
from streamsdp._types import Array

LABELS = ("labels", "row_labels", "column_labels")
#: Models whose first n constraints put the rows on unit spheres; with the rows at the end that have no id.
_ON_SPHERES = {"maxcut": 0, "bisection": 0, "qubo": 1}
#: Models whose constraints are the edges or entries of their data; with the number of other constraints before those.
_BY_ENTRIES = {"theta": 1, "completion": 0}
#: Models whose y is the residual of X.
_PENALISED = ("noisy-completion",)
#: A result records the positions of at most so many constraints. They take as much room as y.
_MAX_POSITIONS = 1 << 23
#: For each constraint, while positions are matched; and for each id that is a text, while ids are.
_MATCHING_BYTES, _TEXT_BYTES = 64, 300


def _entry_positions(problem: Problem) -> Array:
    assert problem._container and problem.model
    rows, columns = (problem._container[f"constraints/{name}"] for name in ("rows", "columns"))
    first = len(rows) - problem.m + _BY_ENTRIES[problem.model]
    return np.asarray(rows.load(first).astype(np.int64) * problem.n + columns.load(first))


def positions_to_record(setup: Setup) -> Array | None:
    problem, session = setup.problem, setup.oracle.session
    fits = problem.m <= min(_MAX_POSITIONS, session.memory.free / _MATCHING_BYTES) and session.group.size == 1
    return _entry_positions(problem) if problem.model in _BY_ENTRIES and fits else None


def _axes(facts: Mapping[str, Any], n: int) -> list[Axis]:
    sizes, names = (facts["shape"], LABELS[1:]) if "shape" in facts else ([n], LABELS[:1])
    return [Axis(size, facts.get(name), facts.get("first_label", 0)) for size, name in zip(sizes, names, strict=True)]


class WarmStart(Point):
    """What the earlier result lacks starts at zero, except for rows on spheres."""

    def __init__(self, source: Any, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem._real_form(), budget
        #: The first so many constraints are the same; or else, the new place of each earlier row.
        self._shared = problem.m
        self._places: Array | None = None
        #: The carried factor, from `carry` until `y`, which completes it in place.
        self._factor: Array | None = None
        super().__init__(source, "warm_start", self._problem.n, problem.m, hermitian=problem.hermitian)

    def _require_sizes(self, n: int, m: int) -> None:
        claims = self.claims
        known = {claims.get("fingerprint"), *(fingerprint for fingerprint, _ in claims.get(ANCESTORS, ()))}
        if common := [count for fingerprint, count in self._problem._lineage if fingerprint in known]:
            self._shared, m = common[-1], claims["m"]
        elif (places := self._by_ids()) is not None:
            unmoved = (claims["n"], claims["m"]) == (n, m) and np.array_equal(places, np.arange(n))
            if not unmoved or POSITIONS in self._arrays or claims["model"] in _PENALISED:
                self._places, n, m = places, claims["n"], claims["m"]
        super()._require_sizes(n, m)

    def _by_ids(self) -> Array | None:
        """None unless the two have more than half of the rows of each in common."""
        problem, model = self._problem, self.claims.get("model")
        if model != problem.model or model not in (*_ON_SPHERES, *_BY_ENTRIES, *_PENALISED):
            return None
        extra, arrays = _ON_SPHERES.get(model, 0), problem._model_arrays(LABELS)
        if any(name.endswith("_offsets") for name in arrays):
            self._budget.require(_TEXT_BYTES * problem.n, "Matching the ids of the warm start")
        facts = problem._attributes["parameters"] | {name: Labels.from_arrays(arrays, name) for name in LABELS}
        old, new = _axes(self.facts(LABELS), self.claims["n"] - extra), _axes(facts, problem.n - extra)
        if len(old) != len(new):
            return None
        found = [axis.find(earlier.ids) for earlier, axis in zip(old, new, strict=True)]
        shifted = (np.where(each == UNKNOWN, UNKNOWN, each + new[0].size * side) for side, each in enumerate(found))
        places = np.concatenate([*shifted, np.arange(problem.n - extra, problem.n)])
        return places if 2 * np.count_nonzero(places != UNKNOWN) > max(len(places), problem.n) else None

    def carry(self, setup: Setup) -> None:
        """Make the factor of the new problem, before a method takes its memory."""
        if (places := self._places) is None:
            return
        factor, done = aligned(self._problem.n, self.rank), 0
        with setup.oracle.session.group.together():
            for rows in self.row_batches("factor"):
                some = places[done : (done := done + len(rows))]
                factor[some[some != UNKNOWN]] = rows[some != UNKNOWN]
        self._factor = refit(setup, factor) if self._problem.model in _PENALISED else factor

    def block(self, key: str) -> Array | None:
        return super().block(key) if self._factor is None else self._factor

    def y(self, oracle: Oracle) -> Array:
        if self._places is None:
            return self.first_of_y(oracle, self._shared)
        factor, self._factor, model, share = self._factor, None, self._problem.model, oracle.data.share
        assert factor is not None
        if model in _PENALISED:
            return residuals(oracle, factor)
        y = oracle.data.vectors.new()
        if model in _ON_SPHERES:
            y[:] = self._on_spheres(oracle, factor, self._places)[share.start : share.stop]
        elif POSITIONS in self._arrays:
            with oracle.session.group.together():
                if _MATCHING_BYTES * max(oracle.m, self.claims["m"]) + factor.nbytes <= oracle.session.memory.free:
                    y[:] = self._by_entries(self._places)[share.start : share.stop]
        return y

    def _on_spheres(self, oracle: Oracle, factor: Array, places: Array) -> Array:
        """Also turns each new row of the factor to its best direction, given its neighbours."""
        with oracle.session.group.together():
            earlier = self.part_of_y(0, self.claims["m"])
        kept, y = places != UNKNOWN, np.append(np.zeros(oracle.n), earlier[len(places) :])
        y[places[kept]] = earlier[: len(places)][kept]
        if len(new := np.setdiff1d(np.arange(oracle.n), places)):
            step = max(1, factor.shape[1] // 4)  # A few columns at a time, to stay within the method's memory.
            for at in range(0, factor.shape[1], step):
                factor[new, at : at + step] = -oracle.cost(aligned_copy(factor[:, at : at + step]))[new]
            lengths = np.linalg.norm(factor[new], axis=1)
            factor[new] /= np.where(lengths > 0, lengths, 1)[:, None]
            factor[new[lengths == 0], 0] = 1
            y[new] = np.broadcast_to(oracle.stored.cost.diagonal, oracle.n)[new] - lengths
        return y

    def _by_entries(self, places: Array) -> Array:
        problem, earlier = self._problem, self.part_of_y(0, self.claims["m"])
        head, y = _BY_ENTRIES[problem.model or ""], np.zeros(problem.m)
        rows, columns = (places[part] for part in np.divmod(self.whole(POSITIONS), len(places)))
        keys = np.minimum(rows, columns) * problem.n + np.maximum(rows, columns)  # Negative, if either is gone.
        del rows, columns
        order, wanted = np.argsort(keys), _entry_positions(problem)
        y[:head] = earlier[:head]
        if len(order):
            found = order[keys[order].searchsorted(wanted).clip(max=len(order) - 1)]
            y[head:] = np.where(keys[found] == wanted, earlier[head:][found], 0)
        return y
