"""QUBO and Ising problems, as Max-Cut with one more spin.

A bit is x_i = (1 + s_i) / 2. The last spin, s_n, is a reference that carries the linear terms: with it each energy
is a quadratic form s'C s plus a constant, and X stands for s s'. Forming C rounds, so the store also keeps the
terms as they were given, and the size of that error.
"""

import copy
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from streamsdp._errors import InputError, check_number
from streamsdp._formats.graphs.numbered import QuboTerms
from streamsdp._formats.graphs.qubo import as_energy
from streamsdp._formats.triplets import Batch, ReadOptions, Triplets
from streamsdp._ingest.arguments import real_array, whole_number
from streamsdp._ingest.axis import Axis
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._ingest.indexed import Indexed, write_labels
from streamsdp._ingest.repeats import finite_sums, group_starts, summed_runs, whole_groups
from streamsdp._ingest.tiles import in_row_order
from streamsdp._models.graphs.cuts import best_signs
from streamsdp._models.graphs.exact import cut_sum, exact_sum, over_processes, total_sum
from streamsdp._models.graphs.search import common_divisor, is_proven
from streamsdp._models.graphs.writers import fix_diagonal
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import Meter
from streamsdp._solver.result import Result
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import Setup
from streamsdp._store.container import fingerprint_of
from streamsdp._store.places import StorageOptions
from streamsdp._store.spool import BATCH_RECORDS, Records
from streamsdp._types import Array, PathLike

#: The model's arrays that hold the terms.
_TERMS = {"term_rows": np.int32, "term_columns": np.int32, "term_values": np.float64}
#: The error of a sum is measured by forming it again with more digits. This bounds the error of each of those steps.
_LONG_ROUNDING = float(np.finfo(np.longdouble).eps)


def _error_of_sums(sums: Array, long_sums: Array, counts: Array, sizes: Array) -> float:
    """A bound on all their errors together, from the number of each sum's terms and the sum of their sizes."""
    return float(np.abs(sums - long_sums).sum() + _LONG_ROUNDING * np.maximum(counts - 1, 0) @ sizes)


def build_qubo(triplets: Triplets, importer: Importer, offset: float = 0.0, spins: bool = False) -> StoredProblem:
    """Each record is a term value x_i x_j, and terms add up. With `spins`, a record (i, i) is a field."""
    if importer.duplicates not in (None, "sum"):
        raise InputError("duplicates: the terms of a QUBO always add up. Leave the option out.")
    if isinstance(triplets, QuboTerms):
        triplets, spins = as_energy(triplets), triplets.spins
    terms = Indexed(replace(triplets, additive=False), importer, square=True)  # They are added up below.
    n, sorter = terms.shape[0], importer.sorter(np.float64)
    bits, fields, writer = (n + 1).bit_length(), np.zeros(n), importer.writer(n + 1)
    importer.reserve(32 * n, f"{triplets.name}: its linear terms")
    kept = [writer.model_column(name, dtype) for name, dtype in _TERMS.items()]
    given, constant, long_fields, (counts, sizes) = (
        offset,
        Fraction(offset),
        np.zeros(n, np.longdouble),
        np.zeros((2, n)),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        for i, j, values in terms:
            for column, some in zip(kept, (i, j, values), strict=True):
                column.append(some)
            if not spins:  # x_i x_j = (1 + s_i + s_j + s_i s_j) / 4
                values = values / 4
                places, linear = np.concatenate([i, j]), np.tile(values, 2)
                offset += float(values.sum() + values[i == j].sum())
                constant += exact_sum(values) + exact_sum(values[i == j])
            else:
                places, linear = i[i == j], values[i == j]
            for sums, parts in ((fields, linear), (long_fields, linear), (counts, 1.0), (sizes, np.abs(linear))):
                np.add.at(sums, places, np.asarray(parts, sums.dtype))
            i, j, halves = i[i != j], j[i != j], values[i != j] / 2
            sorter.append(np.concatenate([i << bits | j, j << bits | i]), np.tile(halves, 2))
    i, fields = np.arange(n), finite_sums(np.append(fields, offset))[:-1]
    error = _error_of_sums(fields, long_fields, counts, sizes) + float(max(Fraction(offset) - constant, Fraction()))
    sorter.append(np.concatenate([i << bits | n, n << bits | i]), np.tile(fields / 2, 2))
    meter = Meter("sorting and storing", len(sorter), "entries")

    def measured() -> Iterator[Records]:
        nonlocal error
        for keys, values in whole_groups(sorter):
            if len(starts := group_starts(keys)) < len(keys):
                with np.errstate(over="ignore", invalid="ignore"):
                    forms = (values, values.astype(np.longdouble), np.ones(len(keys)), np.abs(values))
                    sums = [np.add.reduceat(each, starts) for each in forms]
                    keys, values, error = keys[starts], sums[0], error + _error_of_sums(*sums)
            yield keys, values

    for keys, values in summed_runs(measured()):
        writer.add_cost(keys >> bits, keys & (1 << bits) - 1, values)
        meter.advance(len(keys))
    fix_diagonal(writer)
    write_labels(writer, "labels", terms.labels[0])
    importer.notes["variables"] = n
    importer.notes["rounding_error"] = 1.01 * error  # The hundredth is for the rounding of the error itself.
    own = {"spins": spins, "given_offset": given}
    return importer.commit(writer, model="qubo", offset=offset, parameters=terms.parameters | own)


def restate(problem: Problem, fingerprint: str, values: Mapping[str, Any], settings: Settings) -> Problem:
    """Early releases stored the same SDP without the terms, and so under another fingerprint."""
    assert problem._container
    header = copy.deepcopy(problem._container.source.header())
    header["attributes"].pop("notes", None)
    header["attributes"]["parameters"].pop("given_offset", None)
    arrays = {name: entry for name, entry in header["arrays"].items() if name.removeprefix("model/") not in _TERMS}
    problem = copy.copy(problem)
    problem._fingerprint = fingerprint_of(header["attributes"], arrays)
    return problem


def margin(setup: Setup, bound: float) -> float:
    """No entry of X exceeds 1, so the errors of C and the offset just add up."""
    attributes, oracle = setup.problem._attributes, setup.oracle
    if (error := attributes.get("notes", {}).get("rounding_error")) is not None:
        return float(error)
    # A store without the terms: they are about as large as the entries, and a sum has about a row of them.
    cost = oracle.stored.cost
    longest = oracle.session.group.largest(float(np.diff(cost.offsets).max(initial=0)))
    size = abs(oracle.offset) + oracle.facts.cost_norm * oracle.facts.cost_entries**0.5
    return float(8 * (longest + 4) * np.finfo(float).eps * size)


def _from_mapping(name: str, terms: Mapping[Any, Any], options: ReadOptions) -> Triplets:
    if wrong := [key for key in terms if not (isinstance(key, tuple) and len(key) == 2)]:
        raise InputError(f"{name}: the key {wrong[0]!r} is not a pair of variables. Write a linear term as (u, u).")
    tables, variables = options.id_tables(), list(dict.fromkeys(itertools.chain.from_iterable(terms)))
    for start in range(0, len(variables), BATCH_RECORDS):
        tables[0].text_codes(variables[start : start + BATCH_RECORDS])
    if len(tables[0]) != len(variables):
        raise InputError(f"{name}: has distinct variables that print alike, such as 1 and '1'. Rename them.")
    code = dict(zip(variables, itertools.count()))

    def batches() -> Iterator[Batch]:
        items = iter(terms.items())
        while some := dict(itertools.islice(items, BATCH_RECORDS)):
            codes = np.fromiter(map(code.__getitem__, itertools.chain.from_iterable(some)), np.int64)
            yield Batch(codes[::2], codes[1::2], real_array(name, list(some.values())), codes[::2])

    return Triplets(name, batches, ids=tables, unit=None)


def _has_terms(data: Any) -> bool:
    """Whether it is a dict of terms. Groups of arrays are mappings too."""
    from streamsdp._formats.groups import is_compressed, is_holder

    return isinstance(data, Mapping) and not (is_compressed(data) or is_holder(data))


def _triplets(name: str, data: Any, n: int | None, importer: Importer) -> Triplets:
    from streamsdp._formats.arrays import from_object

    options = ReadOptions(graph=True, reserve=importer.reserve)
    if _has_terms(data):
        if n is not None:
            raise InputError("n: does not apply to a dict, whose keys name the variables. Leave it out.")
        return _from_mapping(name, data, options)
    return from_object(name, data, options, None if n is None else (whole_number("n", n, 1), int(n)))


def qubo(
    coefficients: Any,
    *,
    offset: float = 0.0,
    n: int | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the relaxation of a QUBO, whose bound is a lower bound on the least energy.

        minimise offset + sum of Q[i, j] x_i x_j   over x_i = 0 or 1

    X has one more row than there are variables. The arguments `store`, `overwrite`, `memory`, `scratch`, `compress`,
    `storage_options` and `progress` are those of `read`.

    Args:
        coefficients: A dict `{(u, v): value}`, with `(u, u)` for a linear term. It may also be Q as any matrix that
            `maxcut` takes, or as a tuple `(rows, columns, values)`. Q need not be symmetric, and terms add up.
        offset: A constant in the energy.
        n: The number of variables, which is needed if the last ones have no terms in a tuple.

    Returns:
        A problem whose `Result.answer` has `bits`, the best assignment that rounding finds, and its `energy`. For a
        dict, `labels` names the variable of each bit. `proven_optimal` is as in `maxcut`.

    Raises:
        InputError: If a key is not a pair, Q is not square, or a value is not real and finite.
    """
    check_number("offset", offset, -np.inf)
    with Importer.among(locals()) as importer:
        return build_qubo(_triplets("coefficients", coefficients, n, importer), importer, float(offset))


def ising(
    fields: Any,
    couplings: Any,
    *,
    offset: float = 0.0,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make the relaxation of an Ising problem, whose bound is a lower bound on the least energy.

        minimise offset + sum of h[i] s_i + sum of J[i, j] s_i s_j   over s_i = -1 or 1

    The arguments `store`, `overwrite`, `memory`, `scratch`, `compress`, `storage_options` and `progress` are those of
    `read`.

    Args:
        fields: h, as a dict `{u: value}` or as an array with one number for each spin.
        couplings: J, in any form that `qubo` takes. `J[i, j]` and `J[j, i]` both count. It must be a dict if h is one.
        offset: A constant in the energy.

    Returns:
        A problem whose `Result.answer` is that of `qubo`, with `spins` besides.

    Raises:
        InputError: If `qubo` would refuse J, or J couples a spin to itself.
    """
    check_number("offset", offset, -np.inf)
    if isinstance(fields, Mapping) and not _has_terms(couplings):
        raise InputError("couplings: must be a dict, since the fields are. Or give the fields as an array.")
    own_pair = InputError("couplings: couples a spin to itself, which is only a constant. Move it to `offset`.")
    h = fields if isinstance(fields, Mapping) else real_array("fields", fields).ravel()
    with Importer.among(locals()) as importer:
        if _has_terms(couplings):
            if any(isinstance(key, tuple) and key[:1] == key[1:] for key in couplings):
                raise own_pair
            linear = {(key, key): value for key, value in (h.items() if isinstance(h, Mapping) else enumerate(h))}
            return build_qubo(
                _triplets("couplings", linear | dict(couplings), None, importer), importer, float(offset), True
            )
        quadratic = in_row_order(_triplets("couplings", couplings, len(h), importer), importer)
        indices = np.arange(len(h))

        def batches() -> Iterator[Batch]:
            for batch in quadratic.batches():
                if batch.values[batch.rows == batch.columns].any():
                    raise own_pair
                yield batch
            yield Batch(indices, indices, np.asarray(h), indices)

        return build_qubo(replace(quadratic, batches=batches), importer, float(offset), True)


def _terms(setup: Setup) -> Iterator[list[Array]]:
    """This process's share of the terms as they were given, as rows, columns and values."""
    container, group = setup.problem._container, setup.oracle.session.group
    assert container
    arrays = [container[f"model/{name}"] for name in _TERMS]
    step = arrays[0].layout.chunk_rows
    for start in range(0, len(arrays[0]), step)[group.rank :: group.size]:
        yield [array.load(start, min(start + step, len(array))) for array in arrays]


def _energy(setup: Setup, signs: Array) -> float:
    """From the terms as they were given, in one pass; or from C, if the store is of a release that kept no terms."""
    oracle, parameters, spins = setup.oracle, setup.problem._attributes["parameters"], signs[:-1] * signs[-1]
    if "given_offset" not in parameters:
        return float(Fraction(oracle.offset) + total_sum(setup) - 2 * cut_sum(oracle, signs))
    total = Fraction()
    with oracle.session.data_pass():
        for i, j, values in _terms(setup):
            if parameters["spins"]:
                total += exact_sum(values * (spins[i] * np.where(i == j, np.int8(1), spins[j])))
            else:
                total += exact_sum(values[(spins[i] > 0) & (spins[j] > 0)])
    return float(Fraction(parameters["given_offset"]) + over_processes(oracle, total))


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    parameters, step = setup.problem._attributes["parameters"], 0.0
    if "given_offset" in parameters:  # A term of spins changes by twice its coefficient.
        step = common_divisor(setup.oracle, (values for _, _, values in _terms(setup))) * (1 + parameters["spins"])
    signs = best_signs(setup, result, step)
    spins, energy = signs[:-1] * signs[-1], _energy(setup, signs)
    entries = {"bits": (spins > 0).astype(np.int8), "energy": energy, "proven_optimal": is_proven(result, energy, step)}
    return entries | ({"spins": spins} if parameters["spins"] else {})


def variable_table(result: Result) -> dict[str, Array]:
    answer, kind = result.answer, "spin" if "spins" in result.answer else "bit"
    return {
        "variable": Axis(result.n - 1, answer.get("labels"), answer.get("first_label", 0)).ids,
        kind: answer[f"{kind}s"],
    }
