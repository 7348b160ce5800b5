"""The blocks that X really has: sets of indices that no entry of C or of a constraint links to another.

They refine the declared blocks. An index of a diagonal block is a block of size 1, and so is one that the data
name only on the diagonal.
"""

import numpy as np

from streamsdp._data.stored import StoredData
from streamsdp._linalg.components import Components
from streamsdp._runtime.group import Group
from streamsdp._types import Array


def stacks_of(components: Components, group: Group) -> list[Array]:
    """Over the links of all processes. For each size that components have, rising: their indices, a row for each."""
    roots = components.lowest()
    while group.size > 1:
        group.least(least := roots.astype(np.float64))
        if not group.largest(float((least != roots).any())):
            break
        components.join(np.arange(len(roots)), least)
        roots = components.lowest()
    sizes = np.bincount(roots)[roots]
    order = np.lexsort((roots, sizes))
    distinct, starts = np.unique(sizes[order], return_index=True)
    return [part.reshape(-1, size) for part, size in zip(np.split(order, starts[1:]), distinct, strict=True)]


def find_components(data: StoredData) -> list[Array]:
    components = Components(data.n)
    with data.session.data_pass():
        for _, (_, rows, columns, _) in data.constraints.all_parts():
            components.join(rows, columns)
        for rows, columns, _ in data.cost.triplets():
            components.join(rows, columns)
        for terms in data.all_terms:
            anchors = np.full(len(terms), -1)  # One index of each term.
            for place, run, vectors in terms.tiles():
                owners, indices = np.nonzero(vectors)
                own = anchors[place]
                own[owners] = np.where(own[owners] < 0, indices + run.start, own[owners])
                components.join(own[owners], indices + run.start)
    return stacks_of(components, data.session.group)
