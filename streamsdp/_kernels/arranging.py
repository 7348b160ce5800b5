"""Finding a numbering of the rows of C in which neighbours lie close together, and copying the rows into it.

`matrix` is (offsets, columns, values) of the rows from `first` on, as in `cost.py`.
"""

import numpy as np

from streamsdp._jit import numeric_kernel
from streamsdp._jit.intrinsics import at, index_at, load, prefetch, store
from streamsdp._kernels.cost import Matrix
from streamsdp._types import Array

#: The slots of the table in which a row's neighbours vote, a power of two.
VOTE_SLOTS = 256
#: A neighbour within so many rows is likely to be in the cache.
NEAR = 1 << 12
#: Stages are the bits of one integer.
MAX_STAGES = 62
# Entries between a prefetch and its use.
_AHEAD = 64


@numeric_kernel
def adopt_labels(first: int, matrix: Matrix, labels: Array, votes: Array) -> None:
    """Each row in turn takes the commonest label of its neighbours, and of several the least.

    `votes` is a zeroed hash table. Labels that collide in it only blur a heuristic.
    """
    offsets, columns, _ = matrix
    last, final_entry, base = labels.size - 1, columns.size - 1, at(offsets, 0)
    for local in range(offsets.size - 1):
        # Votes carry their row in the high bits, so that those of earlier rows need not be wiped.
        stamp, best = np.int64(first + local + 1) << 32, np.int64(~at(labels, first + local) & 0x7FFFFFFF)
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            prefetch(labels, index_at(columns, min(entry + _AHEAD, final_entry), last), 1)
            label = at(labels, index_at(columns, entry, last))
            slot = np.uint64(label * 40503 >> 8 & VOTE_SLOTS - 1)
            votes[slot] = count = max(votes[slot], stamp) + 1
            best = max(best, count - stamp << 32 | ~label & 0x7FFFFFFF)
        labels[first + local] = ~best & 0x7FFFFFFF


@numeric_kernel
def tally_links(first: int, matrix: Matrix, clusters: Array, links: Array) -> None:
    """Count the edges from each cluster to those that it is most tied to, by the method of Misra and Gries.

    links[c, 0] are the other clusters, and links[c, 1] lower bounds on the edges to them.
    """
    offsets, columns, _ = matrix
    last, final_entry, base = clusters.size - 1, columns.size - 1, at(offsets, 0)
    for local in range(offsets.size - 1):
        own = np.uint64(at(clusters, first + local))
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            prefetch(clusters, index_at(columns, min(entry + _AHEAD, final_entry), last), 1)
            other = at(clusters, index_at(columns, entry, last))
            if np.uint64(other) == own:
                continue
            place = -1
            for slot in range(links.shape[2]):
                if links[own, 0, slot] == other:
                    place = slot
                    break
                if place < 0 and links[own, 1, slot] == 0:
                    place = slot
            if place >= 0:
                links[own, 0, place] = other
                links[own, 1, place] += 1
            else:
                for slot in range(links.shape[2]):
                    links[own, 1, slot] -= 1


@numeric_kernel
def walk_clusters(links: Array, patch: int, seen: Array, order: Array) -> None:
    """Breadth first along links of several edges, in patches of so many clusters, which keeps the front narrow.

    A single edge may be a shortcut, and only starts a patch.
    """
    count = done = done_weakly = unseen = start = 0
    while count < order.size:
        if done < count < start + patch:
            cluster, least, done = order[done], 2, done + 1
        elif done_weakly < count:
            cluster, least, done_weakly, start, done = order[done_weakly], 1, done_weakly + 1, count, count
        else:
            while seen[unseen]:
                unseen += 1
            order[count], seen[unseen], start, done, count = unseen, True, count, count, count + 1
            continue
        for slot in range(links.shape[2]):
            other = links[cluster, 0, slot]
            if links[cluster, 1, slot] >= least and not seen[other]:
                order[count], seen[other], count = other, True, count + 1


@numeric_kernel
def take_places(groups: Array, next_places: Array, places: Array) -> None:
    """A counting sort: each row in turn takes the next place of its group."""
    for row in range(groups.size):
        group = np.uint64(groups[row])
        places[row] = next_places[group]
        next_places[group] += 1


@numeric_kernel
def assign_stages(first: int, matrix: Matrix, own: tuple[int, int], count: int, spare: int, stages: Array) -> None:
    """Give each row a stage that no neighbour outside the `own` rows has; negative stages are not yet assigned.

    Of the `count` stages a row prefers the one that its position suggests, and with none free it takes `spare`.
    """
    offsets, columns, _ = matrix
    start, stop = own
    last, base = stages.size - 1, at(offsets, 0)
    for local in range(offsets.size - 1):
        busy = 0
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            column = index_at(columns, entry, last)
            if not start <= column < stop and 0 <= at(stages, column) < count:
                busy |= 1 << at(stages, column)
        preferred, chosen = (first + local - start) * count // (stop - start), spare
        for step in range(count):
            if not busy >> (preferred + step) % count & 1:
                chosen = (preferred + step) % count
                break
        stages[first + local] = chosen


@numeric_kernel
def copy_rows(first: int, matrix: Matrix, places: Array, turns: Array, window: int, out: Matrix) -> None:
    """Copy the rows whose places lie in the window that `out` covers, with their columns renumbered.

    In each row, the entries toward rows whose turn is earlier come first. Far ones lie at the ends, as they do in a
    sorted row, and that is where prefetches look for them.
    """
    offsets, columns, values = matrix
    new_offsets, new_columns, new_values = out
    last, final_entry, base, new_base = places.size - 1, columns.size - 1, at(offsets, 0), at(new_offsets, 0)
    value_step, new_step = int(values.size > 1), int(new_values.size > 1)
    for local in range(offsets.size - 1):
        place = at(places, first + local)
        if not 0 <= place - window < new_offsets.size - 1:
            continue
        front, back = at(new_offsets, place - window) - new_base, at(new_offsets, place - window + 1) - new_base - 1
        far_front, far_back = front, back
        for entry in range(at(offsets, local) - base, at(offsets, local + 1) - base):
            prefetch(places, index_at(columns, min(entry + _AHEAD, final_entry), last), 1)
            stored = index_at(columns, entry, last)
            column, left = at(places, stored), int(at(turns, stored) < at(turns, first + local))
            target = front if left else back
            if abs(column - place) > NEAR:
                end = far_front if left else far_back
                new_columns[np.uint64(target)] = at(new_columns, end)
                new_values[np.uint64(target * new_step)] = at(new_values, end * new_step)
                target, far_front, far_back = end, far_front + left, far_back + left - 1
            new_columns[np.uint64(target)] = column
            new_values[np.uint64(target * new_step)] = at(values, entry * value_step)
            front, back = front + left, back + left - 1


@numeric_kernel
def pack_rows(words: Array, rows: Array, out: Array) -> None:
    """out = words[rows]."""
    width, whole = words.shape[1], words.shape[1] & ~7
    for position in range(rows.size):
        source, target = at(rows, position) * width, position * width
        ahead = at(rows, min(position + _AHEAD // 4, rows.size - 1)) * width
        for column in range(0, whole, 8):
            prefetch(words, ahead + column, 8)
            store(out, target + column, load(words, source + column, 8))
        for column in range(whole, width):
            store(out, target + column, load(words, source + column, 1))


@numeric_kernel
def gather_in_place(words: Array, sources: Array, spare: Array) -> None:
    """words[i] = words[sources[i]] for a permutation, cycle by cycle. It uses up `sources`, and one `spare` row."""
    width, last = words.shape[1], sources.size - 1
    for start in range(sources.size):
        if sources[start] < 0:
            continue
        for column in range(width):
            spare[column] = words[start, column]
        row = ahead = start
        for _ in range(_AHEAD // 8):
            ahead = index_at(sources, ahead, last)
        while sources[row] != start:
            source, ahead = index_at(sources, row, last), index_at(sources, ahead, last)
            for column in range(0, width, 16):
                prefetch(words, ahead * width + column, 1)
            target, moved = words[row], words[source]
            for column in range(width):
                target[column] = moved[column]
            sources[row], row = -1, source
        for column in range(width):
            words[row, column] = spare[column]
        sources[row] = -1
