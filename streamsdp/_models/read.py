"""From a file of any supported format to a problem."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

from streamsdp._errors import InputError
from streamsdp._formats import FORMATS, RATINGS
from streamsdp._formats.detect import open_file
from streamsdp._formats.source import Source
from streamsdp._formats.triplets import ReadOptions, read_options
from streamsdp._general import BUILDERS
from streamsdp._ingest.arguments import whole_number
from streamsdp._ingest.importer import Importer, Memory
from streamsdp._models import MODELS
from streamsdp._models.model import Model
from streamsdp._problem.problem import Problem
from streamsdp._registry import check_choice
from streamsdp._types import PathLike


def read(
    source: PathLike | IO[bytes],
    *,
    model: str | None = None,
    weight: float | None = None,
    format: str | None = None,
    duplicates: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    memory: Memory = None,
    scratch: PathLike | None = None,
    seed: int = 0,
    threads: int | None = None,
    time_limit: float | None = None,
    weighting: float | None = None,
    bias_sweeps: int | None = None,
    vertex_weights: Any = None,
) -> Problem:
    """Read an SDPA or SeDuMi file, a graph or ratings, in bounded memory. docs/formats.md describes the formats.

    Args:
        source: A path, "-" for standard input, or a binary file; plain, gzip, bzip2, xz or ZIP. Or a folder
            of Parquet files.
        model: "maxcut" (the default for a graph), "theta", "bisection", "completion" (the default for
            ratings), "noisy-completion", "qubo" (the default for a .qubo file), or "phase-retrieval" for an .npz,
            HDF5 or Zarr file with the arrays `masks` and `measurements`. SDPA and SeDuMi files take none.
        weight: That of `noisy_completion` or `phase_retrieval`.
        format: "sdpa", "sedumi", "gset", "metis", "dimacs", "mtx", "edges", "ratings", "table", "netflix",
            "qubo", "npz" or "parquet". By default the content and the name tell.
        duplicates: Equal repeats of an edge or entry count once. Others are refused unless this is "first",
            "last", "sum", "mean", "min" or "max".
        columns: A table's two columns of ids and its column of values, by name or by position from 1; a
            list, or one string with commas. Two columns give an unweighted graph.
        header: Whether a table has a row of column names.
        separator: What separates fields, such as ";" or "tab".
        decimal: The decimal mark, "." or ",". The other one may then set off thousands.
        encoding: The encoding of text that has no byte-order mark and is neither UTF-8 nor Windows-1252.
        store: Where to write the problem, ending in `.zarr` or `.h5`. Without it the problem is kept in
            memory, or in scratch space if it is large.
        overwrite: Whether an existing store may be replaced.
        memory: A limit on the resident memory of the process, such as "2GB".
        scratch: The folder for temporary files; by default the system's.
        seed: That of `noisy_completion`.
        threads: By default, all the cores that the process may use.
        time_limit: Seconds for this call. A search for the weight takes at most half of what reading leaves.
        weighting, bias_sweeps: Those of `noisy_completion`.
        vertex_weights: Those of `theta`; or True for the ones in a METIS or DIMACS file.

    Raises:
        InputError: If the file is malformed or ambiguous. The message gives the line and a remedy.
        OutputError: If the store or the scratch space cannot be written.
        MemoryBudgetError: If `memory` is too small.
        TimeLimitError: If `time_limit` passes while a long file is being read.
    """
    check_choice("model", model, MODELS)
    check_choice("format", format, FORMATS)
    chosen, own = (
        MODELS.get(model or ""),
        {"weight": weight, "weighting": weighting, "bias_sweeps": bias_sweeps, "vertex_weights": vertex_weights},
    )
    for name, value in own.items():
        if value is not None and not (chosen and name in chosen.options):
            takers = " and ".join(each.name for each in MODELS.values() if name in each.options)
            raise InputError(f"{name}: is only for {takers}. Name the --model, or omit it.")
    given: dict[str, Any] = own | {"seed": whole_number("seed", seed, 0, 2**64 - 1)}
    table = {"columns": columns, "header": header, "separator": separator, "decimal": decimal}
    with Importer(store, overwrite, memory, scratch, duplicates, threads, time_limit) as importer:
        if chosen and chosen.reads is None:
            if any(value is not None for value in (duplicates, encoding, *table.values())):
                raise InputError(f"model: {model} reads arrays, to which no option for tables applies. Omit them.")
            return chosen.build(source, importer, **{name: given[name] for name in chosen.options})
        with contextlib.closing(Source(source, encoding, scratch)) as file:
            return _read(file, format, chosen, read_options(importer.reserve, **table), importer, given)


def _for_model(options: ReadOptions, model: Model | None) -> ReadOptions:
    return replace(options, graph=model.reads != RATINGS, weighted=model.weighted) if model else options


def _read(
    source: Source,
    format_: str | None,
    model: Model | None,
    options: ReadOptions,
    importer: Importer,
    given: dict[str, Any],
) -> Problem:
    importer.notes["source"] = source.name.encode(errors="backslashreplace").decode()
    format_, (kinds, content) = open_file(source, format_, _for_model(options, model))
    importer.notes.update({"encoding": source.encoding} if source.encoding else {}, format=format_)
    if kinds[0] in BUILDERS:
        if model is not None:
            raise source.error(None, f"is in {kinds[0]} format, which states its own problem. Leave out --model.")
        return BUILDERS[kinds[0]](content(options), importer)
    model = model or next(each for each in MODELS.values() if each.default and each.reads == kinds[0])
    if model.reads not in kinds:
        fitting = ", ".join(each.name for each in MODELS.values() if each.reads in kinds)
        raise source.error(
            None,
            f"is {kinds[0]} in {format_} format, not {model.reads}. "
            f"Use a --model for it ({fitting}), or another --format.",
        )
    importer.notes["model"] = model.name
    return model.build(content(_for_model(options, model)), importer, **{name: given[name] for name in model.options})
