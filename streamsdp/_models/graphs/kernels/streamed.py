"""The compiled loops of the graph models: the searches for signs and stable sets, and the small-world graph."""

import numpy as np

from streamsdp._jit import inlined, kernel, numeric_kernel
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, signs_of, store, zeros
from streamsdp._kernels.cost import Matrix
from streamsdp._types import Array

#: The temperatures, a table of exponentially distributed noise, and a seed.
_Heat = tuple[Array, Array, np.uint64]

OPEN, CHOSEN, EXCLUDED = 0, 1, 2
#: The trials that are annealed side by side. In float32, a row of them is one cache line.
LANES = 16
#: Noise is read from a random place in a table, which is small enough to stay in the first cache.
NOISE_PLACES = 1 << 12
#: The row of a neighbour is fetched so many entries before it is needed.
_AHEAD = 24
#: An offer to a vertex, and its entry into a set, take as long as so many entries: their branches are hard to foresee.
_OFFER_WORK, _MOVE_WORK = 14, 120
_REWIRED_BELOW = 2**64 // 10


@numeric_kernel
def mark_neighbours(rows: Array, columns: Array, priority: Array, state: Array, covered: Array, beaten: Array) -> None:
    """Mark the vertices that have a chosen neighbour, and of two open neighbours the one of lower priority.

    The last four arrays have a row for each vertex and a column for each trial. Loops are skipped.
    """
    last = state.shape[0] - 1
    for entry in range(rows.size):
        i, j = index_at(rows, entry, last), index_at(columns, entry, last)
        if i == j:
            continue
        for trial in range(state.shape[1]):
            first, second = state[i, trial], state[j, trial]
            rivals, wins = (first == OPEN) & (second == OPEN), priority[i, trial] >= priority[j, trial]
            covered[i, trial] |= second == CHOSEN
            covered[j, trial] |= first == CHOSEN
            beaten[i, trial] |= rivals & (not wins)
            beaten[j, trial] |= rivals & wins


@inlined
def _draw(salt: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of SplitMix64. Both ends of an edge can thus learn its fate without a table."""
    z = salt + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@numeric_kernel
def anneal_signs(
    first_row: int, matrix: Matrix, signs: Array, home: int, sums: Array, forces: tuple[float, float], heat: _Heat
) -> None:
    """For each temperature, one Metropolis sweep over these rows of each column x of `signs`.

    The energy is (scale x'Cx + stiffness sum(x)^2) / 4, and `sums` follows the flips. The rows that move are those
    from `home` on, which may be a copy.
    """
    (offsets, columns, values), (scale, stiffness), (temperatures, noise, salt) = matrix, forces, heat
    value_step, last, base, count = int(values.size > 1), signs.shape[0] - 1, at(offsets, 0), offsets.size - 1
    excess = load(sums, 0, LANES)
    for sweep in range(temperatures.size):
        for local in range(count):
            pull = zeros(signs, LANES)
            for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
                prefetch(signs, index_at(columns, min(entry + _AHEAD, columns.size - 1), last) * LANES, LANES)
                j = index_at(columns, entry, last)
                j += (home - first_row) * (np.uint64(j - first_row) < np.uint64(count))
                pull = pull + load(signs, j * LANES, LANES) * (scale * at(values, entry * value_step))
            place = np.int64(_draw(salt, sweep << 32 | first_row + local) % np.uint64(NOISE_PLACES))
            old = load(signs, (home + local) * LANES, LANES)
            pull = pull + old * load(noise, place, LANES) * at(temperatures, sweep)
            new = signs_of(stiffness * (old - excess) - pull)
            store(signs, (home + local) * LANES, new)
            excess = excess + (new - old)
    store(sums, 0, excess)


@numeric_kernel
def flip_signs(first_row: int, matrix: Matrix, signs: Array) -> int:
    """For each row in turn, flip its sign if that lowers x'Cx. Returns the number of flips."""
    offsets, columns, values = matrix
    value_step, last, base, flips = int(values.size > 1), signs.size - 1, at(offsets, 0), 0
    for local in range(offsets.size - 1):
        pull = 0.0
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            pull += at(values, entry * value_step) * at(signs, index_at(columns, entry, last))
        if pull * signs[first_row + local] > 0:
            signs[first_row + local] *= -1
            flips += 1
    return flips


@inlined
def _root(parents: Array, i: int) -> int:
    while at(parents, i) != i:
        parents[i] = at(parents, at(parents, i))
        i = at(parents, i)
    return i


@kernel
def join_regions(first_row: int, matrix: Matrix, signs: Array, differs: Array, parents: Array, gains: Array) -> None:
    """Unite neighbours that both differ, or both agree. Note each row's share of the gain from flipping its region."""
    offsets, columns, values = matrix
    value_step, last, base = int(values.size > 1), signs.size - 1, at(offsets, 0)
    for local in range(offsets.size - 1):
        i, pull = first_row + local, 0.0
        own = _root(parents, i)
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            j = index_at(columns, entry, last)
            if at(differs, j) != at(differs, i):
                pull += at(values, entry * value_step) * at(signs, j)
            elif j < i:
                other = _root(parents, j)
                parents[max(own, other)] = own = min(own, other)
        gains[i] = pull * signs[i]


@kernel
def settle_regions(parents: Array, others: Array) -> None:
    """Unite each row with its parent in `others` too, and then point it to the first row of its region."""
    for i in range(parents.size):
        own, other = _root(parents, i), _root(parents, at(others, i))
        parents[max(own, other)] = min(own, other)
    for i in range(parents.size):
        parents[i] = at(parents, at(parents, i))


@kernel
def anneal_set(
    offsets: Array,
    columns: Array,
    weights: Array,
    sets: Array,
    rivals: Array,
    temperature: float,
    work: int,
    noise: Array,
    salt: np.uint64,
) -> None:
    """Offer vertices to the stable set sets[0], for so much `work`; sets[1] keeps the heaviest that was met.

    A vertex that enters evicts its neighbours in the set, whose weight is `rivals`. Metropolis's rule decides.
    """
    n, weight, best, draws = weights.size, 0.0, 0.0, 0
    for i in range(n):
        weight, best = weight + weights[i] * sets[0, i], best + weights[i] * sets[1, i]
    while work > 0:
        for _ in range(n):
            draws += 1
            bits = _draw(salt, draws)
            v = np.int64((bits >> np.uint64(32)) * np.uint64(n) >> np.uint64(32))
            urge = temperature * at(noise, bits % np.uint64(NOISE_PLACES))
            if at(rivals, v) - at(weights, v) > urge or sets[0, np.uint64(v)]:
                continue
            sets[0, v], weight, work = True, weight + weights[v], work - _MOVE_WORK - (offsets[v + 1] - offsets[v])
            for entry in range(offsets[v], offsets[v + 1]):
                j = np.uint64(at(columns, entry))
                rivals[j] += at(weights, v)
                if sets[0, j]:
                    sets[0, j], weight = False, weight - weights[j]
                    work -= at(offsets, j + np.uint64(1)) - offsets[j]
                    for other in range(offsets[j], at(offsets, j + np.uint64(1))):
                        rivals[np.uint64(at(columns, other))] -= at(weights, j)
        work -= _OFFER_WORK * n
        if weight >= best:  # Of equals the latest, which gives the next window something new.
            best = weight
            for i in range(n):
                sets[1, i] = sets[0, i]


@kernel
def rewire(n: int, half: int, salt: np.uint64, start: int, stop: int, keys: Array) -> int:
    """Both directions, as row x 2^32 + column, of the new edges of vertices `start` to `stop`."""
    count = 0
    for vertex in range(start, stop):
        for edge in range(vertex * half, (vertex + 1) * half):
            if _draw(salt, edge) < np.uint64(_REWIRED_BELOW):
                beyond = np.int64(_draw(salt, -1 - edge) % np.uint64(n - 2 * half - 1))
                target = (vertex + half + 1 + beyond) % n
                keys[count], keys[count + 1] = vertex << 32 | target, target << 32 | vertex
                count += 2
    return count


@kernel
def adjacency(
    n: int, half: int, salt: np.uint64, start: int, stop: int, extra: Array, rows: Array, columns: Array, degrees: Array
) -> int:
    """Rows `start` to `stop`: the ring's remaining edges, merged with the sorted keys of the new ones."""
    threshold = np.uint64(_REWIRED_BELOW if n > 2 * half + 1 else 0)
    count = taken = 0
    for vertex in range(start, stop):
        first = count
        # The ring's neighbours by ascending number: those that wrap past n, the plain ones, those below 0.
        for lap in range(-1, 3):
            centre = vertex + lap * n
            low = max(centre - half, 0) if lap < 2 else n
            while taken < len(extra) and extra[taken] < (vertex << 32) + min(low, n):
                if taken == 0 or extra[taken] != extra[taken - 1]:
                    columns[count] = extra[taken] & 0xFFFFFFFF
                    count += 1
                taken += 1
            for other in range(low, min(centre + half + 1, n)):
                edge = vertex * half + other - centre - 1 if other > centre else other * half + centre - other - 1
                columns[np.uint64(count)] = other
                count += int((other != centre) & (_draw(salt, edge) >= threshold))
        for position in range(first, count):
            rows[np.uint64(position)] = vertex
        degrees[vertex - start] = count - first
    return count
