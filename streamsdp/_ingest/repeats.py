"""Finding and merging the records of a sorted stream that have the same key."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamsdp._errors import InputError
from streamsdp._ingest import DUPLICATES
from streamsdp._store.spool import Records, is_constant, join, select
from streamsdp._types import Array

REMEDY = f"Correct the input, or say which value counts with --duplicates {'|'.join(DUPLICATES[1:])}."
# Two values that were computed in a different order, as A[i, j] and A[j, i] may be, still count as equal.
_ROUNDING = 1e-13


def group_starts(keys: Array) -> Array:
    """The position of the first of each run of equal keys."""
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))


def differ(values: Array, others: Array | float) -> Array:
    return np.abs(values / 2 - others / 2) > _ROUNDING * np.abs(values)


def whole_groups(batches: Iterable[Records], shift: int = 0) -> Iterator[Records]:
    """The same records, cut only between keys that differ in more than their low `shift` bits."""
    held: list[Records] = []
    for records in batches:
        keys = records[0]
        cut = int(keys.searchsorted(keys[-1] >> shift << shift))
        if cut or (held and held[-1][0][-1] >> shift != keys[0] >> shift):
            yield concatenated([*held, select(records, slice(cut))])
            held = []
        held.append(select(records, slice(cut, None)))
    if held:
        yield concatenated(held)


def concatenated(parts: list[Records]) -> Records:
    return tuple(map(join, zip(*(part for part in parts if len(part[0])), strict=True)))


def summed_runs(batches: Iterable[Records]) -> Iterator[Records]:
    """Add up the values, the last field, of neighbouring records that agree in all others. Zeros go."""
    held: Records | None = None
    for records in batches:
        *keys, values = records if held is None else map(np.concatenate, zip(held, records, strict=True))
        starts = np.flatnonzero(np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0)))
        with np.errstate(over="ignore", invalid="ignore"):
            merged = (*(key[starts] for key in keys), finite_sums(np.add.reduceat(values, starts)))
        held = select(merged, slice(-1, None))  # The next batch may add to it.
        yield select(merged, np.flatnonzero(merged[-1][:-1]))
    if held is not None:
        yield select(held, held[-1] != 0)


def finite_sums(sums: Array) -> Array:
    if not np.isfinite(sums).all():
        raise InputError("values: the sum of repeated values at one entry overflows. Scale them down.")
    return sums


def merged_values(
    values: Array, starts: Array, policy: str | None, keys: Array, conflict: Callable[[int], InputError]
) -> Array:
    """One value for each group. Without a policy, `conflict` gets the key of a group that disagrees."""
    if len(starts) == len(values):
        return values
    if policy != "sum" and is_constant(values):
        return values[: len(starts)]
    if policy == "first":
        return values[starts]
    if policy == "last":
        return values[np.append(starts[1:], len(values)) - 1]
    if policy in ("sum", "mean"):
        with np.errstate(over="ignore"):
            sums = finite_sums(np.add.reduceat(values, starts))
        return sums if policy == "sum" else sums / np.diff(starts, append=len(values))
    lowest, highest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    if policy is None and (bad := differ(lowest, highest)).any():
        raise conflict(int(keys[starts[bad.argmax()]]))
    return lowest if policy == "min" else highest
