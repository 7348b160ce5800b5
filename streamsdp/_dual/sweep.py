"""The `sweep` method, for constraints that fix the diagonal of X.

Each row of R in turn is replaced by its exact minimiser, over-relaxed and renormalised. X is always feasible,
and y follows from R. The work is in place, in float32 for as long as that is accurate enough.
"""

import math

import numpy as np

from streamsdp._certificate import Dual, Primal
from streamsdp._dual.method import Context, Method, Report, State, Status
from streamsdp._kernels.rows import normalise_rows
from streamsdp._linalg.blocks import aligned, steps
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.subspace import lowest_eigenpairs
from streamsdp._problem.streamed import StreamedOracle
from streamsdp._problem.sweeper import Sweeper
from streamsdp._types import Array

START_RANK = 16
# Multiply-adds in one call of the kernel, during which no signal is seen: some hundredths of a second.
_STRETCH = 5e8
# A check is due when the estimated gap is this share of the tolerance. Lanczos needs the rest as its margin.
_READY = 0.5
import os
P=lambda k,d: float(os.environ.get(k,d))


def padded_width(rank: int) -> int:
    """The least of 8, 16, 24, 32, 48, 64, 96, ... that holds `rank`. Each width has a kernel of its own."""
    step = max(8, 1 << max(0, (rank - 1).bit_length() - 2))
    return -(-rank // step) * step


class Sweep(Method):
    name = "sweep"
    monotone = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        assert isinstance(context.oracle, StreamedOracle)
        self._sweeper = Sweeper(context.oracle)
        self._radii = np.broadcast_to(self._sweeper.radii, self.oracle.n)
        self._R, self._rank = np.zeros((0, 0), np.float32), 0
        self._omega = P("W0",1.5)
        #: The gains of the sweeps since omega last changed.
        self._gains: list[float] = []
        self._next_look = 16
        self._failures = 0
        #: The iteration and the estimated gap, over its allowance, of the last look and of the best one.
        self._last = self._best = (0, math.inf)
        self._pair: tuple[Array, Array] | None = None

    @property
    def rank(self) -> int:
        return self._rank

    def start(self, factor: Array | None, y: Array | None) -> None:
        context, n = self.context, self.oracle.n
        given = 0 if factor is None else factor.shape[1]
        self._rank = min(max(context.rank or (0 if given else int(P("R0",START_RANK if context.certifier.tol >= 1e-3 else 2 * START_RANK))), given), context.max_rank)
        self._R = aligned(n, padded_width(self._rank), np.float32 if context.certifier.tol >= 1e-6 else np.float64)
        rng = context.rng(0)
        for rows in steps(slice(0, n), self._rank):
            block = rng.random((rows.stop - rows.start, self._rank), np.float32) - 0.5
            if factor is not None:  # A trace of noise revives zero rows and columns.
                block = block * 1e-7
                block[:, :given] += factor[rows, : self._rank] / self._sweeper.scale
            self._R[rows, : self._rank] = block
        self._normalise(self._R, 1.0)
        if factor is not None:
            self._next_look = self.iterations

    def _normalise(self, R: Array, scale: float, source: Array | None = None) -> None:
        """Give the rows of R, after copying them from `source`, the norms that the constraints ask."""

        def job(rows: slice) -> None:
            normalise_rows((R if source is None else source)[rows], scale * self._radii[rows], R[rows])

        self.blocks.team.over_rows(job, len(R), 2 * R.size)

    def advance(self, limit: int) -> Report:
        self._pair = None
        if self.iterations >= self._next_look:
            return self._look()
        settle = self._next_look - self._settling()
        if self.iterations >= settle:
            # Over-relaxation leaves a ripple on R that spoils y; easing omega down to 1 removes it.
            left = self._next_look - self.iterations
            self._run(1 + (self._omega - 1) * (left - 1) / self._settling(), 1)
        else:
            count = min(limit, settle - self.iterations, max(1, self._window() - len(self._gains)))
            self._gains += self._run(self._omega, count).tolist()
            self._adapt()
        return Report()

    def _settling(self) -> int:
        return min(int(P("SET",32)), 1 + self._next_look // int(P("SETD",16)))

    def _run(self, omega: float, count: int) -> Array:
        count = max(1, min(count, int(_STRETCH / (self.oracle.facts.cost_entries * self._R.shape[1]))))
        gains = self._sweeper.sweep(self._R, omega, count)
        self.iterations += count
        return gains

    def _window(self) -> int:
        return max(4, round(P("WIN",2) / (2 - self._omega)))

    def _adapt(self) -> None:
        """Raise omega by the theory of linear SOR, while convergence is slower than omega allows."""
        if len(self._gains) < self._window():
            return
        gains, omega = self._gains[len(self._gains) // 2 :], self._omega
        self._gains = []
        if min(gains[0], gains[-1]) <= 0:
            return
        rate = min((gains[-1] / gains[0]) ** (0.5 / (len(gains) - 1)), 1.0)
        if rate > (omega - 1) ** P("F",0.5):
            jacobi_squared = min((rate + omega - 1) ** 2 / (rate * omega**2), 1.0)
            best = 2 / (1 + math.sqrt(1 - jacobi_squared))
            self._omega = max(omega, min(best, 2 - P("K",8) / (self.iterations + 8), 1.998))

    def _form_pair(self) -> tuple[float, Array]:
        factor = aligned(self.oracle.n, self._rank)
        self._normalise(factor, self._sweeper.scale, self._R)
        y, objective, compressed = self._sweeper.multipliers(factor)
        self._pair = factor, y
        return objective, compressed

    def candidate(self) -> tuple[Array, Array]:
        if self._pair is None:
            self._form_pair()
        assert self._pair is not None
        return self._pair

    def _look(self) -> Report:
        """Estimate the gap from Z(y) on the range of R, which holds its low eigenvectors if rank is to spare."""
        objective, compressed = self._form_pair()
        squares, axes = self.blocks.principal_axes(self.candidate()[0])
        trace = float(squares.sum())
        visible = squares > 1e6 * np.finfo(self._R.dtype).eps ** 2 * trace + 1e-13 * trace
        basis = axes[:, visible] / np.sqrt(squares[visible])
        deficit = max(0.0, -float(np.linalg.eigvalsh(basis.T @ compressed @ basis)[0]))
        allowed = self.context.certifier.allowance(objective) / trace
        # The more evenly R fills its columns, the more low eigenvectors lie outside its range.
        saturation = squares[-1] / squares.mean()
        deficit *= 1 + 8 * saturation
        excess = deficit / allowed
        report = Report(objective, excess * self.context.certifier.tol, 0.0, ready=excess <= _READY * self.caution)
        if os.environ.get("V"): print(self.iterations, self._rank, f"w={self._omega:.4f} ex={excess:.3g} sat={squares[-1]*self._rank/trace:.2e}", (squares>1e-3*trace/self._rank).sum(), objective)
        self._schedule(excess)
        if report.ready:
            return report
        if saturation > P("SAT",0.02) and self._rank < self.context.max_rank:
            Z, probe = self.oracle.slack(self.candidate()[1]), 10 + self.iterations // 4
            threshold = -max(P("TH",2) * deficit, allowed)
            if finds_eigenvalue_below(Z, threshold, self.context.rng(1, self.iterations), probe):
                self._grow()
        elif self.iterations > 4 * self._best[0] + 2000:
            report.verdict = self._give_up()
        return report

    def _schedule(self, excess: float) -> None:
        """Look again when the gap should be closed, going by its fall since the last look."""
        now, (before, earlier) = self.iterations, self._last
        growth = 2.0
        if 0 < excess < earlier < math.inf and now > before > 0:
            power = math.log(earlier / excess) / math.log(now / before)
            growth = math.exp(min(1.0, math.log(excess / (0.85 * _READY * self.caution)) / power))
        self._next_look = max(now + 6, round(now * min(max(growth, 1.15), P("MX",2.2))))
        self._last = (now, excess)
        if excess < 0.8 * self._best[1]:
            self._best = self._last

    def _give_up(self) -> Status | None:
        if self._R.dtype == np.float32 and 16 * self._R.size <= self.context.memory:
            self._pair = None
            self._resize(self._rank, np.float64)
            return None
        return Status.RANK_LIMIT if self._rank == self.context.max_rank else Status.STALLED

    def _resize(self, rank: int, dtype: type) -> None:
        R = aligned(self.oracle.n, padded_width(rank), dtype)
        R[:, : self._rank] = self._R[:, : self._rank]
        self._R, self._rank = R, rank
        self._last = self._best = (self.iterations, math.inf)

    def _grow(self) -> None:
        """Append the low eigenvectors of Z(y): the directions in which X can still improve."""
        old, Z = self._rank, self.oracle.slack(self.candidate()[1])
        self._pair = None
        rank = min(max(padded_width(old + 1), min(2 * old, 32), padded_width(old * 4 // 3)), self.context.max_rank)
        rng, products = self.context.rng(2, self.iterations), min(8 + self.iterations // 8, 40)
        vectors = lowest_eigenpairs(Z, rank - old, rng, tolerance=0.3, max_products=products).vectors
        # Eigenvectors are often concentrated on a few rows. Clipped, they do not wreck those; and a little noise
        # lets the new columns serve all other rows as well.
        vectors *= math.sqrt(self.oracle.n)
        for rows in steps(slice(0, self.oracle.n), rank - old):
            block = np.clip(vectors[rows], -2, 2) + P("NOISE",0.3) * rng.standard_normal(vectors[rows].shape)
            vectors[rows] = P("AMP",0.2) / math.sqrt(rank) * block * self._radii[rows, None]
        self._resize(rank, self._R.dtype.type)
        self._R[:, old:rank] = vectors
        self._normalise(self._R, 1.0)
        self._gains = []
        self._next_look = self.iterations + max(8, self.iterations // 3)

    def learn(self, primal: Primal, dual: Dual | None) -> Status | None:
        """The estimate was too kind, so a low eigenvector of Z(y) lies outside the range of R."""
        if os.environ.get("V"): print("failed", dual and dual.edge[:2], self.context.certifier.allowance(primal.objective)/primal.trace)
        estimate = self._last[1]
        self._failures += 1
        # Mostly a few rows lag behind, and more sweeps help. If R has come to rest, only more columns can.
        if estimate < 0.01 or self._failures % 4 == 0:
            if self._rank < self.context.max_rank:
                self._grow()
                return None
            if estimate < 0.01 and self._failures > 2:
                return self._give_up()
        self._next_look = self.iterations + max(8, self.iterations // 2)
        return None

    def state(self) -> State:
        numbers = {
            "rank": self._rank,
            "scale": self._sweeper.scale,
            "omega": self._omega,
            "gains": self._gains,
            "next_look": self._next_look,
            "failures": self._failures,
            "looks": [[at, min(excess, 1e300)] for at, excess in (self._last, self._best)],
        }
        return State(numbers, {"R": self._R})

    @staticmethod
    def point_of(state: State) -> tuple[Array, None]:
        return state.numbers["scale"] * state.blocks["R"][:, : state.numbers["rank"]].astype(np.float64), None

    def restore(self, state: State) -> None:
        numbers, saved = state.numbers, state.blocks["R"]
        self._R = aligned(*saved.shape, saved.dtype)
        self._R[...] = saved
        self._rank, self._omega, self._gains = numbers["rank"], numbers["omega"], numbers["gains"]
        self._next_look, self._failures = numbers["next_look"], numbers["failures"]
        self._last, self._best = ((at, excess if excess < 1e300 else math.inf) for at, excess in numbers["looks"])
