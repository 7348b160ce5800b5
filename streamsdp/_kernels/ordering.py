"""What can be known of a Cholesky factor from the graph of its matrix: an order that keeps it small, and its shape.

A graph is (offsets, neighbours), with each edge in both directions and no loop. A vertex with more than `hub`
neighbours is set aside: it is eliminated last, at the price of one full row.
"""

from typing import Any

import numpy as np

from streamsdp._jit import numeric_kernel, subroutine
from streamsdp._types import Array

NONE = -1
#: The rows of the table of `minimum_degree`, which has a column for each vertex.
(_LENGTH, _CLIQUES, _WEIGHT, _DEGREE, _HEAD, _NEXT, _PREVIOUS, _PIVOT, _OUTSIDE, _BUCKET, _MARK, _FOLLOWER, _LAST) = (
    range(13)
)
TABLE_ROWS = 13
#: A supernode may store this share of zeros, which buys longer loops.
_PADDING = 0.125
#: Indices are widened before they reach a subroutine, which is then compiled only once.
_wide: Any = np.int64


@numeric_kernel
def unite(roots: Array, first: Array, second: Array) -> None:
    """Join the components of each pair. A vertex points to a lower one of its component, or to itself."""
    for pair in range(len(first)):
        i, j = _wide(first[pair]), _wide(second[pair])
        while roots[i] != roots[j]:
            if roots[i] < roots[j]:
                i, j = j, i
            above = roots[i]
            roots[i] = roots[j]
            if above == i:
                break
            i = above


@numeric_kernel
def spreads_fast(offsets: Array, neighbours: Array, hub: int, widest: int, seen: Array, queue: Array) -> bool:
    """Whether a breadth-first search ever has more than `widest` vertices waiting. `seen` starts as False."""
    end = 0
    for root in range(len(seen)):
        if seen[root]:
            continue
        seen[root], queue[end], at = True, root, end
        end += 1
        while at < end:
            first, stop = offsets[queue[at]], offsets[queue[at] + 1]
            at += 1
            for entry in range(first, stop if stop - first <= hub else first):
                if not seen[neighbours[entry]]:
                    seen[neighbours[entry]], queue[end] = True, neighbours[entry]
                    end += 1
            if end - at > widest:
                return True
    return False


@subroutine
def _enlist(table: Array, vertex: int) -> None:
    following = table[_HEAD, table[_DEGREE, vertex]]
    table[_NEXT, vertex], table[_PREVIOUS, vertex] = following, NONE
    table[_HEAD, table[_DEGREE, vertex]] = vertex
    if following != NONE:
        table[_PREVIOUS, following] = vertex


@subroutine
def _delist(table: Array, vertex: int) -> None:
    previous, following = table[_PREVIOUS, vertex], table[_NEXT, vertex]
    if following != NONE:
        table[_PREVIOUS, following] = previous
    if previous != NONE:
        table[_NEXT, previous] = following
    else:
        table[_HEAD, table[_DEGREE, vertex]] = following


@subroutine
def _follow(table: Array, leader: int, vertex: int) -> None:
    """Let the vertex, with its own followers, be eliminated right after the leader."""
    table[_FOLLOWER, table[_LAST, leader]], table[_LAST, leader] = vertex, table[_LAST, vertex]
    table[_WEIGHT, vertex] = table[_LENGTH, vertex] = 0


@subroutine
def _form_clique(table: Array, starts: Array, pool: Array, pivot: int, top: int) -> None:
    """Write the pivot's neighbours from `top` on. The cliques that held the pivot dissolve in this one."""
    end = top
    for slot in range(table[_LENGTH, pivot]):
        first, count = starts[pivot] + slot, 1
        if slot < table[_CLIQUES, pivot]:
            clique = pool[first]
            first, count = starts[clique], table[_LENGTH, clique]
            table[_LENGTH, clique] = 0
        for entry in range(first, first + count):
            vertex = _wide(pool[entry])
            if table[_WEIGHT, vertex] and table[_PIVOT, vertex] != pivot:
                table[_PIVOT, vertex], pool[end] = pivot, vertex
                end += 1
                _delist(table, vertex)
    starts[pivot], table[_LENGTH, pivot] = top, end - top
    for entry in range(top, end):  # Weigh what each clique that meets this one has outside it.
        vertex = pool[entry]
        for slot in range(starts[vertex], starts[vertex] + table[_CLIQUES, vertex]):
            clique = pool[slot]
            if table[_PIVOT, clique] != pivot:
                table[_PIVOT, clique], table[_OUTSIDE, clique] = pivot, table[_DEGREE, clique]
            table[_OUTSIDE, clique] -= table[_WEIGHT, vertex]


@subroutine
def _prune(table: Array, starts: Array, pool: Array, pivot: int, vertex: int) -> bool:
    """Drop from the vertex's list what the new clique covers, and add that. False if nothing else is left."""
    first = end = starts[vertex]
    degree = checksum = 0
    for slot in range(first, first + table[_CLIQUES, vertex]):
        clique = pool[slot]
        if table[_LENGTH, clique] and table[_OUTSIDE, clique]:
            degree, checksum, pool[end] = degree + table[_OUTSIDE, clique], checksum + clique, clique
            end += 1
        else:
            table[_LENGTH, clique] = 0
    border = end
    for slot in range(first + table[_CLIQUES, vertex], first + table[_LENGTH, vertex]):
        other = pool[slot]
        if table[_WEIGHT, other] and table[_PIVOT, other] != pivot:
            degree, checksum, pool[end] = degree + table[_WEIGHT, other], checksum + other, other
            end += 1
    if end == first:
        return False
    pool[end] = pool[border]
    pool[border] = pivot
    table[_CLIQUES, vertex], table[_LENGTH, vertex] = border + 1 - first, end + 1 - first
    table[_DEGREE, vertex] = min(table[_DEGREE, vertex], degree)
    bucket = checksum % table.shape[1]  # While the vertex is in no list of degrees, its links serve the buckets.
    table[_PREVIOUS, vertex], table[_NEXT, vertex], table[_BUCKET, bucket] = bucket, table[_BUCKET, bucket], vertex
    return True


@subroutine
def _merge_twins(table: Array, starts: Array, pool: Array, bucket: int) -> None:
    """Vertices with the same list become one."""
    leader, table[_BUCKET, bucket] = _wide(table[_BUCKET, bucket]), NONE
    while leader != NONE:
        length, other = table[_LENGTH, leader], _wide(table[_NEXT, leader])
        marked = length if other != NONE else 0
        for slot in range(starts[leader], starts[leader] + marked):
            table[_MARK, pool[slot]] = 1
        while length and other != NONE:
            same = table[_LENGTH, other] == length
            for slot in range(starts[other], starts[other] + length * same):
                same &= table[_MARK, pool[slot]] == 1
            if same:
                table[_WEIGHT, leader] += table[_WEIGHT, other]
                _follow(table, leader, other)
            other = _wide(table[_NEXT, other])
        for slot in range(starts[leader], starts[leader] + marked):
            table[_MARK, pool[slot]] = 0
        leader = _wide(table[_NEXT, leader])


@subroutine
def _compact(table: Array, starts: Array, pool: Array, order: Array, done: int, top: int) -> int:
    """Move the cliques that are left down to `top`; returns their end."""
    for position in range(done):
        clique = order[position]
        for slot in range(table[_LENGTH, clique]):
            pool[top + slot] = pool[starts[clique] + slot]
        starts[clique] = top
        top += table[_LENGTH, clique]
    return top


@numeric_kernel
def minimum_degree(
    starts: Array, pool: Array, hub: int, max_entries: float, max_work: float, table: Array, order: Array
) -> bool:
    """The approximate minimum degree order of Amestoy, Davis and Duff. False as soon as the factor is too large.

    `starts` and `pool` hold the graph, and are used up. The pool has room for as much again, and 2 n more.
    An eliminated vertex stands for the clique of its neighbours, so the graph never grows. Each other vertex lists
    its cliques and then its remaining neighbours, and its weight counts the twins that it stands for.
    """
    n = active = len(order)
    for vertex in range(n):
        length = starts[vertex + 1] - starts[vertex]
        table[_LENGTH, vertex] = table[_DEGREE, vertex] = length
        table[_CLIQUES, vertex] = table[_MARK, vertex] = 0
        table[_HEAD, vertex] = table[_PIVOT, vertex] = table[_BUCKET, vertex] = table[_FOLLOWER, vertex] = NONE
        table[_WEIGHT, vertex], table[_LAST, vertex] = length <= hub, vertex
    for vertex in range(n):
        if table[_WEIGHT, vertex]:
            _enlist(table, vertex)
        else:
            active -= 1
            order[active] = vertex
    top, done, least, entries, work = starts[n], 0, 0, 0.0, 0.0
    while done < active:
        while table[_HEAD, least] == NONE:
            least += 1
        pivot = _wide(table[_HEAD, least])
        _delist(table, pivot)
        table[_WEIGHT, pivot] = size = 0
        if top + n > len(pool):
            top = _compact(table, starts, pool, order, done, starts[n])
        _form_clique(table, starts, pool, pivot, top)
        members = range(top, top + table[_LENGTH, pivot])
        for entry in members:
            member = _wide(pool[entry])
            if _prune(table, starts, pool, pivot, member):
                size += table[_WEIGHT, member]
            else:
                _follow(table, pivot, member)
        follower = pivot
        while follower != NONE:
            order[done], follower = follower, table[_FOLLOWER, follower]
            done, entries, work = done + 1, entries + size + 1, work + size * size / 2
        if entries + size * size / 2 > max_entries or work + size * size / 6 * size > max_work:
            return False
        for entry in members:
            if table[_WEIGHT, pool[entry]]:
                _merge_twins(table, starts, pool, _wide(table[_PREVIOUS, pool[entry]]))
        for entry in members:
            member = _wide(pool[entry])
            if table[_WEIGHT, member]:
                table[_DEGREE, member] = min(table[_DEGREE, member] + size, active - done) - table[_WEIGHT, member]
                least, pool[top] = min(least, table[_DEGREE, member]), member
                top += 1
                _enlist(table, member)
        table[_LENGTH, pivot], table[_DEGREE, pivot] = top - starts[pivot], size
    return True


@numeric_kernel
def elimination_tree(
    offsets: Array, neighbours: Array, order: Array, places: Array, parents: Array, counts: Array, work: Array
) -> None:
    """Each column's parent and number of entries; and in `work` new places, at which each subtree is one run."""
    n = len(order)
    for row in range(n):  # A row's entries lie on the paths that lead up to it from its entries in the matrix.
        parents[row], counts[row], work[0, row] = NONE, 1, row
        for entry in range(offsets[order[row]], offsets[order[row] + 1]):
            column = places[neighbours[entry]]
            while column < row and work[0, column] != row:
                if parents[column] == NONE:
                    parents[column] = row
                counts[column] += 1
                work[0, column], column = row, parents[column]
    for column in range(n):
        work[1, column] = 1
    for column in range(n):
        if parents[column] != NONE:
            work[1, parents[column]] += work[1, column]
    free = n
    for column in range(n - 1, -1, -1):  # work[1] turns from a subtree's size into the end of its unused places.
        size, parent = work[1, column], parents[column]
        if parent == NONE:
            end, free = free, free - size
        else:
            end = work[1, parent]
            work[1, parent] -= size
        work[0, column] = work[1, column] = end - 1


@numeric_kernel
def find_supernodes(parents: Array, counts: Array, widest: int, owners: Array) -> None:
    """Number the runs of columns that have nearly the same rows."""
    node, width, entries = NONE, 0, 0
    for column in range(len(parents)):
        width, entries = width + 1, entries + counts[column]
        stored = width * counts[column] + width * (width - 1) // 2
        if not column or parents[column - 1] != column or width > widest or stored > (1 + _PADDING) * entries:
            node, width, entries = node + 1, 1, counts[column]
        owners[column] = node


@numeric_kernel
def list_rows(
    offsets: Array,
    neighbours: Array,
    order: Array,
    places: Array,
    owners: Array,
    above: Array,
    ends: Array,
    rows: Array,
) -> None:
    """The rows of each supernode, in order. `above` is its parent, and `ends` moves from its start to its end."""
    for row in range(len(order)):
        rows[ends[owners[row]]] = row
        ends[owners[row]] += 1
        for entry in range(offsets[order[row]], offsets[order[row] + 1]):
            node = owners[min(places[neighbours[entry]], row)]
            while rows[ends[node] - 1] != row:
                rows[ends[node]] = row
                ends[node] += 1
                node = above[node]
