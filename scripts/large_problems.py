"""Large low-rank problems that are no built-in model, as a user would write them. They go to `store`, if given."""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

import streamsdp


def triangles(n: int, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """Max-Cut on a thick ring with shortcuts, and all 12 n triangle inequalities among near neighbours."""
    rng = np.random.default_rng(seed)
    u = np.arange(n)
    with streamsdp.Builder(n, maximise=True, offset=n, store=store) as builder:
        builder.add_entries(builder.add_constraints(np.ones(n)), u, u, 1.0)
        heads = np.r_[u + 1, u + 2, u + 3, u + rng.integers(4, n, n)] % n
        builder.add_cost(np.tile(u, 4), heads, -0.5 * rng.random(4 * n))
        for d, e in ((1, 2), (1, 3), (2, 3)):
            for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)):
                rows = builder.add_constraints(-np.ones(n), sense=">=")
                for (a, b), sign in zip(((0, d), (0, e), (d, e)), signs, strict=True):
                    builder.add_entries(rows, (u + a) % n, (u + b) % n, float(sign))
    return builder.finish()


def _add_distances(builder: streamsdp.Builder, points: np.ndarray, i: np.ndarray, j: np.ndarray) -> None:
    rows = builder.add_constraints(((points[i] - points[j]) ** 2).sum(1))
    for a, b, value in ((i, i, 1.0), (j, j, 1.0), (i, j, -2.0)):
        builder.add_entries(rows, a, b, value)


def distances(n: int, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """Points in space from 40 n random distances, by the least trace."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((n, 3))
    with streamsdp.Builder(n, store=store) as builder:
        builder.add_cost(np.arange(n), np.arange(n), 1.0)
        for start in range(0, n, 5000):
            i = np.repeat(np.arange(start, min(n, start + 5000)), 40)
            _add_distances(builder, points, i, (i + rng.integers(1, n, len(i))) % n)
    return builder.finish()


def molecule(path: Path, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """A protein, unfolded as far as half of its distances below 6 angstroms allow."""
    points = np.loadtxt(path, delimiter=",", skiprows=1)
    n, pairs = len(points), cKDTree(points).query_pairs(6, output_type="ndarray")
    with streamsdp.Builder(n, maximise=True, store=store) as builder:
        builder.add_cost(np.arange(n), np.arange(n), 1.0)
        _add_distances(builder, points, *pairs[np.random.default_rng(seed).random(len(pairs)) < 0.5].T)
        builder.add_low_rank(np.ones(n), constraint=builder.add_constraints([0.0]))
    return builder.finish()


def three_cut(path: Path, store: Path | None = None) -> streamsdp.Problem:
    """Max-3-Cut of a CSV edge list, after Frieze and Jerrum."""
    i, j = np.loadtxt(path, int, delimiter=",", skiprows=1).T
    u = np.arange(max(i.max(), j.max()) + 1)
    with streamsdp.Builder(len(u), maximise=True, offset=2 / 3 * len(i), store=store) as builder:
        builder.add_cost(i, j, -2 / 3)
        builder.add_entries(builder.add_constraints(np.ones(len(u))), u, u, 1.0)
        builder.add_entries(builder.add_constraints(np.full(len(i), -0.5), sense=">="), i, j, 1.0)
    return builder.finish()


def _measured_phases(path: Path, seed: int) -> tuple[np.ndarray, ...]:
    i, j = np.loadtxt(path, int, delimiter=",", skiprows=1).T
    u, rng = np.arange(max(i.max(), j.max()) + 1), np.random.default_rng(seed)
    angles = rng.uniform(0, 6.283, len(u))
    h = 2 * np.exp(1j * (angles[i] - angles[j] + 0.8 * rng.normal(size=len(i))))
    return i, j, h, u


def phases(path: Path, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """Angular synchronisation on a CSV edge list: a Hermitian X with a unit diagonal, in real form."""
    i, j, h, u = _measured_phases(path, seed)
    with streamsdp.Builder(2 * len(u), maximise=True, store=store) as builder:
        for a, b, values in ((0, 0, h.real), (1, 1, h.real), (1, 0, h.imag), (0, 1, -h.imag)):
            builder.add_cost(2 * i + a, 2 * j + b, values)
        rows = builder.add_constraints(np.ones(len(u)))
        for part in (0, 1):
            builder.add_entries(rows, 2 * u + part, 2 * u + part, 1.0)
    return builder.finish()


def hermitian_phases(path: Path, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """The same problem, stated as a complex one."""
    i, j, h, u = _measured_phases(path, seed)
    with streamsdp.Builder(len(u), maximise=True, hermitian=True, store=store) as builder:
        builder.add_cost(i, j, h.conj())
        builder.add_entries(builder.add_constraints(np.ones(len(u))), u, u, 1.0)
    return builder.finish()


def gram(n: int, store: Path | None = None, seed: int = 0) -> streamsdp.Problem:
    """Two clusters from 200 dense features: maximise <F F', X> with a unit diagonal."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((n, 200), "f4") + rng.choice([-0.2, 0.2], (n, 1)).astype("f4")
    with streamsdp.Builder(n, maximise=True, store=store) as builder:
        builder.add_low_rank(features)
        builder.add_entries(builder.add_constraints(np.ones(n)), np.arange(n), np.arange(n), 1.0)
    return builder.finish()
