"""Coded diffraction patterns: constraints |FFT(mask * x)|^2 = b, applied by FFT and streamed a mask at a time.

For a complex signal of N elements X has order 2 N, and a column of the factor holds the real and the imaginary
part of each element in turn. For a real signal it has order N.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsdp._problem.callables import CallableOracle, Functions
from streamsdp._problem.inspection import finite, not_negative
from streamsdp._problem.oracle import Oracle, Sides
from streamsdp._problem.problem import Problem
from streamsdp._problem.session import Session
from streamsdp._store.container import Container, damaged
from streamsdp._store.stream import Buffers, ChunkStream
from streamsdp._types import Array

MODEL = "phase-retrieval"
# Elements in one call of the FFT, unless the threads need more: few enough to stay in the cache.
_ELEMENTS = 1 << 16


def signals_of(block: Array, real: bool) -> Array:
    """The columns of a block as the rows of a contiguous array, complex unless `real`."""
    rows = np.ascontiguousarray(block.T)
    return rows if real else rows.view(np.complex128)


class _Patterns:
    """The constraint map and its adjoint."""

    def __init__(self, stream: ChunkStream, workers: int) -> None:
        attributes = stream.container.attributes
        self._stream, self._workers = stream, workers
        self._shape, self._real = tuple(attributes["parameters"]["shape"]), attributes["parameters"]["real"]
        self._size, self._m = math.prod(self._shape), attributes["m"]
        self._buffers: Buffers = {}

    def _masks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, self._m, self._size):
            parts = self._stream.get("model/masks", start, start + self._size, self._buffers)
            yield slice(start, start + self._size), parts.view(np.complex128)[:, 0]

    def _groups(self, count: int) -> list[slice]:
        step = max(self._workers, _ELEMENTS // self._size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _transform(self, signals: Array, inverse: bool = False) -> Array:
        """The plain DFT of each row, or its adjoint. Overwrites its argument."""
        import scipy.fft  # Opening a problem should not wait for it.

        transform, norm = (scipy.fft.ifftn, "forward") if inverse else (scipy.fft.fftn, "backward")
        axes, workers = range(1, 1 + len(self._shape)), self._workers if signals.size >= _ELEMENTS // 2 else 1
        out = transform(
            signals.reshape(-1, *self._shape), axes=axes, norm=norm, overwrite_x=True, workers=workers
        )
        return np.asarray(out).reshape(signals.shape)

    def measure(self, U: Array, V: Array) -> Array:
        left = signals_of(U, self._real)
        right = left if V is U else signals_of(V, self._real)
        out = np.zeros(self._m)
        for place, mask in self._masks():
            for some in self._groups(len(left)):
                first = self._transform(left[some] * mask).view(np.float64)
                second = first if V is U else self._transform(right[some] * mask).view(np.float64)
                products = np.einsum("ki,ki->i", first, second)
                out[place] += products[::2] + products[1::2]
        return out

    def adjoint(self, y: Array, U: Array) -> Array:
        signals = signals_of(U, self._real)
        out = np.zeros_like(signals)
        for place, mask in self._masks():
            conjugate, weights = mask.conj(), np.repeat(y[place], 2)
            for some in self._groups(len(signals)):
                spectra = self._transform(signals[some] * mask)
                spectra.view(np.float64)[...] *= weights
                back = self._transform(spectra, inverse=True)
                back *= conjugate
                out[some] += back.real if self._real else back
        return out.view(np.float64).T

    def sides(self, start: int, stop: int) -> Sides:
        rhs, softness = (
            self._stream.get(f"constraints/{name}", start, stop, self._buffers)
            for name in ("rhs", "softness")
        )
        return Sides(rhs, np.zeros(1, np.int8), softness)

    def squared_norms(self) -> Array:
        """A row is a a' + b b', where |a|^2 + |b|^2 is |mask|^2 for a real signal, and else twice that."""
        norms = np.array([np.vdot(mask, mask).real ** 2 for _, mask in self._masks()]) * (
            0.5 if self._real else 2
        )
        return norms.mean(keepdims=True) if norms.max() <= 4 * norms.min() else np.repeat(norms, self._size)


class DiffractionOracle(CallableOracle):
    def __init__(self, container: Container, session: Session) -> None:
        n, m = container.attributes["n"], container.attributes["m"]
        self._stream = ChunkStream(container, session.cache_bytes)
        for name, inspect in (
            ("model/masks", finite),
            ("constraints/rhs", finite),
            ("constraints/softness", not_negative),
        ):
            self._stream.admit(name, 0, m, session.team, inspect)
        patterns = _Patterns(self._stream, session.team.size)
        cost, work = float(container["cost/diagonal"].load(0, 1)[0]), m * n.bit_length()
        functions = Functions(
            n, m, cost, patterns.measure, patterns.adjoint, patterns.sides, patterns.squared_norms(), work
        )
        super().__init__(functions, session)

    def verify_data(self) -> None:
        self._stream.verify_again(self.session.team)


class DiffractionProblem(Problem):
    """Phase retrieval in a container. It is no `StoredProblem`: its constraints have no entries to read."""

    def __init__(self, container: Container) -> None:
        super().__init__(container.attributes, container.fingerprint)
        self._container = container
        parameters = container.attributes["parameters"]
        size = math.prod(parameters["shape"])
        if (
            container["model/masks"].shape != (self.m, 2)
            or self.m % size
            or self.n != size * (2 - parameters["real"])
        ):
            raise damaged(container.name, "the masks do not match the shape of the signal")

    def _oracle(self, session: Session) -> Oracle:
        return DiffractionOracle(self._container, session)

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"store": None if self._container.in_memory else self._container.name}
