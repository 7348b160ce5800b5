"""Coded diffraction patterns: the constraints |FFT(mask * x)|^2 = b, streamed a mask at a time.

For a complex signal of N elements X has order 2 N, and a column of the factor holds the real and the
imaginary part of each element in turn. For a real signal it has order N.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamsdp._data.data import Sides
from streamsdp._data.functions import Functions
from streamsdp._data.inspection import finite, not_negative
from streamsdp._data.operands import Operands
from streamsdp._kernels import constraints as rowwise
from streamsdp._operators.callables import CallableOracle
from streamsdp._operators.oracle import Oracle
from streamsdp._problem import Problem
from streamsdp._runtime.session import Session
from streamsdp._store.container import Container, damaged
from streamsdp._store.stream import Buffers, ChunkStream
from streamsdp._threads import Team
from streamsdp._types import Array

# Elements that a thread transforms at a time: few enough to stay in the cache for the next operation.
_ELEMENTS = 1 << 15


def signals_of(block: Array, real: bool) -> Array:
    """The columns of a block as the rows of a contiguous array, complex unless `real`."""
    rows = np.ascontiguousarray(block.T)
    return rows if real else rows.view(np.complex128)


class _Spectra:
    """The transforms of the columns of one or two blocks under one mask. Threads share out the columns."""

    def __init__(self, blocks: list[Array], shape: tuple[int, ...], real: bool, team: Team) -> None:
        self._shape, self._real, self._team = shape, real, team
        self._signals = [signals_of(block, real) for block in blocks]
        self._width, self._size = self._signals[0].shape
        self._spectra = np.empty((len(blocks), self._width, self._size), np.complex128)
        self._total: Array | None = None
        threads = team.parts_for(self._width * self._size * self._size.bit_length())
        self._parts = min(threads, self._width)
        self._workers = threads // self._parts

    def _each_group(self, visit: Callable[[slice], Any]) -> Any:
        """The sum of `visit` over groups of columns, in an order fixed by the thread count."""
        step = max(1, min(_ELEMENTS // self._size, self._width // self._parts))
        groups = [slice(start, start + step) for start in range(0, self._width, step)]

        def work(part: int) -> Any:
            total = 0
            for group in groups[part :: self._parts]:
                total += visit(group)
            return total

        return sum(self._team.run(work, self._parts))

    def _transform(self, rows: Array, adjoint: bool) -> None:
        """Replace each row by its plain DFT, or by the adjoint of that."""
        import scipy.fft  # Opening a problem should not wait for it.

        transform, norm = (scipy.fft.ifftn, "forward") if adjoint else (scipy.fft.fftn, "backward")
        grids = rows.reshape(-1, *self._shape)
        out = transform(grids, axes=range(1, grids.ndim), norm=norm, overwrite_x=True, workers=self._workers)
        if not np.may_share_memory(out, grids):
            grids[...] = out

    def gather(self, mask: Array, pairs: list[tuple[int, int]]) -> Array:
        """Transform under `mask`. Returns its rows of A((U V' + V U') / 2) for these pairs of blocks."""

        def visit(some: slice) -> Any:
            for signals, spectra in zip(self._signals, self._spectra, strict=True):
                self._transform(np.multiply(signals[some], mask, out=spectra[some]), adjoint=False)
            parts = self._spectra[:, some].view(np.float64)
            products = np.empty((len(pairs), 2 * self._size))
            for out, (first, second) in zip(products, pairs, strict=True):
                np.einsum("ki,ki->i", parts[first], parts[second], out=out)
            return products

        products = self._each_group(visit)
        return np.asarray(products[:, ::2] + products[:, 1::2])

    def scatter(self, mask: Array, weights: list[Array]) -> None:
        """After `gather`: add (A'w) U of this mask to the total, for each block U and its weights w."""
        total = self._total = np.zeros_like(self._signals[0]) if self._total is None else self._total
        conjugate, doubled = mask.conj(), np.repeat(weights, 2, axis=1)

        def visit(some: slice) -> int:
            self._spectra[:, some].view(np.float64)[...] *= doubled[:, None]
            back = self._spectra[0, some]
            for other in self._spectra[1:, some]:
                back += other
            self._transform(back, adjoint=True)
            back *= conjugate
            total[some] += back.real if self._real else back
            return 0

        self._each_group(visit)

    def total(self) -> Array:
        """What was scattered, as a block."""
        assert self._total is not None
        return self._total.view(np.float64).T


class DiffractionOracle(CallableOracle):
    """A fused pass takes one mask at a time, so it transforms each block once and holds no m-vector."""

    def __init__(self, container: Container, session: Session) -> None:
        n, m, parameters = (container.attributes[name] for name in ("n", "m", "parameters"))
        self._shape, self._real = tuple(parameters["shape"]), parameters["real"]
        self._stream = ChunkStream(container, session.cache_bytes)
        self._buffers: Buffers = {}
        self._stream.admit("model/masks", 0, m, session.team, finite)
        self._stream.admit("constraints/rhs", 0, m, session.team, finite)
        self._stream.admit("constraints/softness", 0, m, session.team, not_negative)
        # A row is a a' + b b' with a'b = 0 and |a| = |b| = |mask|, over sqrt 2 for a real signal.
        norms = np.array([np.vdot(mask, mask).real ** 2 for _, mask in self._masks()]) * (0.5 if self._real else 2)
        alike = norms.max() <= 4 * norms.min()
        norms = norms.mean(keepdims=True) if alike else np.repeat(norms, m // len(norms))
        cost, work = float(container["cost/diagonal"].load(0, 1)[0]), m * n.bit_length()
        verify = functools.partial(self._stream.verify_again, session.team)
        functions = Functions(n, m, cost, self._intensities, self._weighted, self._sides, norms, work, True, verify)
        super().__init__(functions, session)

    def _masks(self) -> Iterator[tuple[slice, Array]]:
        size = math.prod(self._shape)
        for start in range(0, len(self._stream.container["model/masks"]), size):
            parts = self._stream.get("model/masks", start, start + size, self._buffers)
            yield slice(start, start + size), parts.view(np.complex128)[:, 0]

    def _sides(self, start: int, stop: int) -> Sides:
        rhs = self._stream.get("constraints/rhs", start, stop, self._buffers)
        return Sides(rhs, np.zeros(1, np.int8), self._stream.get("constraints/softness", start, stop, self._buffers))

    def _spectra_of(self, *blocks: Array) -> _Spectra:
        return _Spectra(list(blocks), self._shape, self._real, self.session.team)

    def _intensities(self, U: Array, V: Array) -> Array:
        spectra, out = self._spectra_of(U) if V is U else self._spectra_of(U, V), np.empty(self.m)
        for place, mask in self._masks():
            out[place] = spectra.gather(mask, [(0, -1)])[0]
        return out

    def _weighted(self, y: Array, U: Array) -> Array:
        spectra = self._spectra_of(U)
        for place, mask in self._masks():
            spectra.gather(mask, [])
            spectra.scatter(mask, [y[place]])
        return spectra.total()

    def _run(self, operands: Operands) -> None:
        if operands.mode == rowwise.ADJOINT:
            return super()._run(operands)
        stages = rowwise.STAGES[operands.mode]
        spectra = self._spectra_of(operands.R, operands.D) if rowwise.RD in stages else self._spectra_of(operands.R)
        pairs = {rowwise.RR: (0, 0), rowwise.RD: (0, 1), rowwise.DD: (1, 1)}
        gathered = [row for row in pairs if row in stages]
        scattered = [row for row in (rowwise.WEIGHT_R, rowwise.WEIGHT_D) if row in stages]
        work = np.zeros((rowwise.WORK_ROWS, math.prod(self._shape)))
        for place, mask in self._masks():
            work[gathered] = spectra.gather(mask, [pairs[row] for row in gathered])
            work[rowwise.RD] *= 2
            self._weigh(operands, place, self._sides(place.start, place.stop), work)
            if scattered:
                spectra.scatter(mask, [work[row] for row in scattered])
        if scattered:
            operands.G += spectra.total()


class DiffractionProblem(Problem):
    """Phase retrieval in a container. It is no `StoredProblem`: its constraints have no entries to read."""

    _container: Container
    _oracle_blocks = 7

    def __init__(self, container: Container) -> None:
        super().__init__(container.attributes, container.fingerprint)
        self._container = container
        parameters = container.attributes["parameters"]
        size = math.prod(parameters["shape"])
        if container["model/masks"].shape != (self.m, 2) or self.m % size or self.n != size * (2 - parameters["real"]):
            raise damaged(container.name, "the masks do not match the shape of the signal")

    def _oracle(self, session: Session) -> Oracle:
        return DiffractionOracle(self._container, session)
