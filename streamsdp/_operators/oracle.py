"""The oracle interface: all that the methods know of a problem.

Blocks (U, V, R, D, G) are C-contiguous float64 arrays of shape (n, width), the same on every process.
An m-vector is this process's slice `oracle.share` of the whole; use `oracle.dot` to sum over it.
One from `oracle.vectors` may live in scratch space.
"""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamsdp._errors import StreamsdpError
from streamsdp._kernels import constraints as rowwise
from streamsdp._linalg.blocks import Blocks, aligned
from streamsdp._linalg.operator import Operator, Stop
from streamsdp._runtime.row_share import RowShare
from streamsdp._runtime.session import CARRY_ON, Session
from streamsdp._runtime.vectors import Vectors
from streamsdp._store.mapped import runs
from streamsdp._threads import single_threaded_blas
from streamsdp._types import Array

if TYPE_CHECKING:
    from streamsdp._operators.factors import Factors
    from streamsdp._operators.streamed import Entries
    from streamsdp._structure.fixed_blocks import FixedBlocks
    from streamsdp._structure.stiff import Stiff
    from streamsdp._structure.structure import FixedDiagonal, Orthogonality, PenalisedEntries


@dataclass(frozen=True)
class Facts:
    """What is known of a problem before solving it."""

    #: Frobenius norm of C; estimated where C has low-rank terms or is a callable.
    cost_norm: float
    rhs_norm: float
    #: With each row scaled to unit norm: the norm of b, its lower quartile and its least size. The first two are over
    #: the rows that X = 0 violates, so that a loose bound has no say; if there are none, both are the least but for 0.
    scaled_rhs_norm: float
    typical_rhs: float
    least_rhs: float
    #: The norms of the smallest and the largest row.
    smallest_row: float
    largest_row: float
    #: A proven lower bound on the eigenvalues of C, where a positive one is known.
    cost_floor: float | None = None
    #: A proven upper bound on tr X*.
    trace_bound: float | None = None
    #: A proven upper bound on the largest singular value of A.
    map_norm: float | None = None
    exact_cost_norm: bool = False
    has_inequalities: bool = False
    has_penalties: bool = False
    #: Whether each row is a single entry off the diagonal, as in matrix completion.
    entrywise: bool = False
    #: The entries that a pass reads, of C and of the constraints. Work is scheduled by these, not by time.
    cost_entries: int = 0
    constraint_entries: int = 0


class Sides(NamedTuple):
    """b, sense (+1 for >=, -1 for <=) and softness of a run of constraints; each of length 1 if constant."""

    rhs: Array
    sense: Array
    softness: Array


class RowBatch(ABC):
    """A run of this process's constraints, for tests that look at each row. It is valid until the next is made.

    A row's terms are a X[i, j]. `sizes` stands for the diagonal of an X, so that a term is at most
    a sqrt(sizes[i] sizes[j]).
    """

    def __init__(self, place: slice, sides: Sides) -> None:
        self.place, self.sides = place, sides

    def __len__(self) -> int:
        return int(self.place.stop - self.place.start)

    @abstractmethod
    def measure(self, R: Array) -> Array:
        """These rows of A(R R')."""

    @abstractmethod
    def lengths(self) -> Array:
        """How many terms each row has."""

    @abstractmethod
    def squares(self, sizes: Array) -> Array:
        """For each row, the sum of a^2 sizes[i] sizes[j] over its terms."""

    @abstractmethod
    def frobenius_squares(self) -> Array:
        """|A_k|^2 for each row."""

    @abstractmethod
    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        """Over rows and terms: out[0, i] += weight a^2 where j = i, and else out[1, i] += weight a^2 sizes[j]."""


class Sums(NamedTuple):
    """The figures of X = R R'. After `cost` they are sums over the rows, in the terms of _kernels/constraints.py."""

    #: <C, X>.
    cost: float
    #: The augmented terms.
    value: float
    #: (u - y)^2 / sigma_k.
    step: float
    #: Squared violations of the hard rows; and the same with rows of unit norm.
    violation: float
    scaled_violation: float
    #: violation^2 / (2 s) of the soft rows.
    penalty: float
    #: u (b - a - s u), by which the dual value of u exceeds the Lagrangian.
    slackness: float


@dataclass
class Operands:
    """The operands of a pass over the constraints; `mode` says which are used."""

    mode: int
    y: Array | None
    sigma: float
    R: Array
    D: Array
    G: Array
    H: Array
    sums: Array
    #: Take b as zero and every row as hard.
    homogeneous: bool


class Oracle(ABC):
    """The paper's three operations, and fused passes whose defaults are built from them."""

    facts: Facts
    #: Columns that a pass handles for the price of one.
    lanes = 1
    # What an oracle may have or not have.
    #: The stored entries themselves.
    entries: "Entries | None" = None
    #: The form that the whole problem has, if it is one of these.
    fixed_diagonal: "FixedDiagonal | None" = None
    orthogonality: "Orthogonality | None" = None
    penalised_entries: "PenalisedEntries | None" = None
    fixed_blocks: "FixedBlocks | None" = None
    #: Makes sparse factors of C and of Z(y), where they are small.
    factors: "Factors | None" = None
    #: Where C is diagonal, positive and uneven: the diagonal of the S with S C S = facts.cost_floor I.
    cost_scales: Array | None = None
    #: Vectors along which Z(y) is far stiffer than elsewhere.
    stiff: "Stiff | None" = None

    def __init__(self, n: int, m: int, offset: float, session: Session) -> None:
        self.n, self.m, self.offset, self.session = n, m, offset, session
        self.group, self.blocks = session.group, Blocks(session.team)
        self.share, self.row_share = range(m), RowShare(session.team, session.group, n)
        self.passes = 0
        self._stop, self._homogeneous = CARRY_ON, False

    @property
    def stored(self) -> "Entries":
        """`entries`, for a caller whose problem is known to have them."""
        assert self.entries is not None
        return self.entries

    @functools.cached_property
    def vectors(self) -> Vectors:
        """The maker of m-vectors."""
        return self.entries.constraints.vectors if self.entries else Vectors(self.share, self.session)

    def cost(self, U: Array) -> Array:
        """C U."""
        with self.data_pass(out := aligned(*U.shape)):
            self._add_cost(U, out, 1.0, 0.0, 0.0)
        return out

    def measure(self, U: Array, V: Array) -> Array:
        """A((U V' + V U') / 2)."""
        with self.data_pass():
            return self.own_measure(U, V)

    def adjoint(self, y: Array, U: Array) -> Array:
        """(A'y) U."""
        with self.data_pass(out := aligned(*U.shape)):
            self._run(self._operands(rowwise.ADJOINT, y, 1.0, U, G=out))
        return out

    @abstractmethod
    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        """The sides of this process's constraints, with their place in an m-vector."""

    @abstractmethod
    def row_batches(self) -> Iterator[RowBatch]:
        """This process's constraints. Going through them is a pass, which the caller puts in `data_pass`."""

    @abstractmethod
    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        """out = this process's part of scale C U + shift U + keep out; returns its part of <U, out>."""

    @abstractmethod
    def _run(self, operands: Operands) -> None:
        """This process's part of a pass over the constraints."""

    def pass_work(self, width: int) -> float:
        """A model of what an iteration costs for each pass, in multiply-adds. The constant is Python's share."""
        return (self.facts.cost_entries + 2 * self.facts.constraint_entries + 40 * self.n) * width + 3e5

    def starting_dual(self) -> Array:
        """A y for which A'y cancels what it cheaply can of C."""
        return np.zeros(len(self.share))

    def verify_data(self) -> None:  # noqa: B027
        """Make sure that the data did not change while it was in use."""

    @contextlib.contextmanager
    def data_pass(self, *results: Array, count: int = 1) -> Iterator[None]:
        """Around each pass: stop before it if asked to, count it, and sum its `results` over processes."""
        session = self.session
        single_threaded_blas.cover_new_libraries()
        reason = session.reason_to_stop() if self.group.size == 1 else self._stop
        if reason and session.may_stop:
            self._stop = CARRY_ON
            raise Stop(reason)
        failure = None
        try:
            yield
        except StreamsdpError as error:
            failure = error
        self._stop = self.group.agree(failure, session.reason_to_stop())
        self.passes += count
        for result in results:
            self.group.add(result)

    def count_passes(self, count: int) -> None:
        self.passes += count

    def must_hurry(self) -> bool:
        """Whether a signal has come or the time is up. For work that cannot be stopped, but can be cut short."""
        return bool(self.group.agree(None, self.session.reason_to_stop()))

    def dot(self, first: Array, second: Array) -> float:
        """The inner product of two m-vectors."""
        return self.group.total(sum(float(first[run] @ second[run]) for run in runs(first, second)))

    def sides(self) -> Sides:
        """The sides of all this process's constraints at once: up to three m-vectors, broadcast if constant."""
        count = len(self.share)
        whole: list[Array] = [np.zeros(1), np.zeros(1, np.int8), np.zeros(1)]
        with self.group.together():
            for place, sides in self.side_batches():
                for which, part in enumerate(sides):
                    if len(whole[which]) < count and (len(part) > 1 or (place.start and part != whole[which])):
                        whole[which] = np.repeat(whole[which], count)
                    whole[which][place if len(whole[which]) == count else slice(1)] = part
        return Sides(*(np.broadcast_to(part, count) if len(part) == 1 else part for part in whole))

    def dual_terms(self, y: Array) -> tuple[float, float, bool]:
        """b'y, the penalty rows' term sum(s y^2) / 2, and whether y has the signs that inequalities ask."""
        sums = np.zeros(3)
        with self.group.together():
            for place, (rhs, sense, softness) in self.side_batches():
                part = y[place]
                sums[0] += rhs @ part if len(rhs) > 1 else rhs[0] * part.sum()
                sums[1] += 0.5 * (softness * part) @ part if self.facts.has_penalties else 0
                sums[2] += self.facts.has_inequalities and (sense * part < 0).any()
        self.group.add(sums)
        return float(sums[0]), float(sums[1]), not sums[2]

    def project_signs(self, y: Array) -> None:
        """Zero, in place, the multipliers whose sign their inequality forbids."""
        if self.facts.has_inequalities:
            with self.group.together():
                for place, sides in self.side_batches():
                    y[place][sides.sense * y[place] < 0] = 0

    def slack(self, y: Array, cost: float = 1.0) -> Operator:
        """Z(y) = cost C - A'y. It keeps a reference to y."""

        def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
            with self.data_pass(out):
                self._add_cost(U, out, scale * cost, shift, keep)
                self._run(self._operands(rowwise.ADJOINT, y, -scale, U, G=out))
            return self.blocks.dot(U, out)

        return Operator(self.n, apply, self.blocks, self.facts.cost_entries + 2 * self.facts.constraint_entries)

    def _operands(self, mode: int, y: Array | None, sigma: float, R: Array, **blocks: Array) -> Operands:
        # Operands that a mode does not use are never touched; R stands in for them.
        D, G, H = (blocks.get(name, R) for name in "DGH")
        return Operands(mode, y, float(sigma), R, D, G, H, np.zeros(rowwise.SUMS + 1), self._homogeneous)

    def _cost_forms(self, U: Array, V: Array) -> tuple[float, float]:
        """This process's part of <U, C V> and <V, C V>."""
        product = np.empty_like(V)
        own = self._add_cost(V, product, 1.0, 0.0, 0.0)
        return own if U is V else self.blocks.dot(U, product), own

    def evaluate(self, R: Array, y: Array | None = None, sigma: float = 1.0, update: bool = False) -> Sums:
        """The figures of X = R R'. With `update`, y becomes the next multiplier estimate, in place."""
        operands = self._operands(rowwise.UPDATE if update else rowwise.EVALUATE, y, sigma, R)
        with self.data_pass(operands.sums):
            operands.sums[-1] = self._cost_forms(R, R)[1]
            self._run(operands)
        return Sums(float(operands.sums[-1]), *operands.sums[:-1].tolist())

    @contextlib.contextmanager
    def homogeneous(self) -> Iterator[None]:
        """Within this block, passes take b as zero and every row as hard: the constraints on a ray."""
        self._homogeneous = True
        try:
            yield
        finally:
            self._homogeneous = False

    def gradient(
        self, R: Array, y: Array | None, sigma: float, cost: float, G: Array, *, own_rows: bool = False
    ) -> Sums:
        """Set G to the gradient of the augmented Lagrangian, whose value is sums.cost + sums.value.

        Here and below `cost` is the weight of C, and it is included in sums.cost. With `own_rows`, only the
        rows of G that `row_share` gives to this process are valid.
        """
        operands = self._operands(rowwise.GRADIENT, y, sigma, R, G=G)
        with self.data_pass(operands.sums):
            operands.sums[-1] = 0.5 * self._add_cost(R, G, 2 * cost, 0.0, 0.0)
            self._run(operands)
        (self.row_share.reduce if own_rows else self.group.add)(G)
        return Sums(float(operands.sums[-1]), *operands.sums[:-1].tolist())

    def line(self, R: Array, D: Array, y: Array | None, sigma: float, cost: float) -> Array:
        """The coefficients of t, t^2, t^3 and t^4 in the augmented Lagrangian at R + t D."""
        operands = self._operands(rowwise.LINE, y, sigma, R, D=D)
        with self.data_pass(operands.sums):
            mixed, own = self._cost_forms(R, D)
            self._run(operands)
            operands.sums[:2] += 2 * cost * mixed, cost * own
        return operands.sums[:4]

    def row_norms(self) -> Array:
        """|A_k|^2 for this process's rows, or about that; 1 for an empty one."""
        out = np.zeros(len(self.share))
        with self.data_pass():
            for batch in self.row_batches():
                out[batch.place] = batch.frobenius_squares()
        return np.where(out > 0, out, 1.0)

    def own_measure(self, U: Array, V: Array) -> Array:
        """`measure`, within the caller's `data_pass`."""
        self._run(self._operands(rowwise.MEASURE, out := self.vectors.new(), 1.0, U, D=V))
        return out

    def add_own_product(self, cost: float, y: Array, scale: float, U: Array, out: Array) -> None:
        """out += this process's part of (cost C + scale A'y) U, within the caller's `data_pass`."""
        if cost:
            self._add_cost(U, product := np.empty_like(U), cost, 0.0, 0.0)
            out += product
        self._run(self._operands(rowwise.ADJOINT, y, scale, U, G=out))

    def curvature(self, R: Array, y: Array, sigma: float, cost: float) -> tuple[Array, Array, Array] | None:
        """Parts (d, w, z) of the Hessian's block for row i, diag(d[i]) + w[i] R_i R_i' + 2 z[i] I, if known."""
        return None
