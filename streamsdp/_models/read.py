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
from streamsdp._problem import Problem
from streamsdp._registry import check_choice
from streamsdp._store.places import StorageOptions, from_url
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
    complement: bool = False,
    compress: bool | None = None,
    storage_options: StorageOptions = None,
    progress: bool = False,
) -> Problem:
    """Make a problem from a file, in bounded memory.

    It reads SDPA and SeDuMi files, graphs, ratings, QUBOs, pose graphs and diffraction patterns. The manual's page on
    file formats describes them. For a store that has been written already, use `open`.

        problem = streamsdp.read("ratings.csv", model="noisy-completion", store="ratings.zarr")

    Args:
        source: A path, a URL, "-" for standard input, or a file opened in binary mode. It may be compressed by gzip,
            bzip2, xz or ZIP. It may also be a folder of Parquet files.
        model: What to make of the data. The first choice for each kind is its default.

            - a graph: "maxcut", "theta" or "bisection"
            - ratings: "completion" or "noisy-completion"
            - a QUBO: "qubo"
            - a pose graph: "poses" or "rotations"

            "phase-retrieval" reads an .npz, HDF5 or Zarr file with the arrays `masks` and `measurements`. SDPA and
            SeDuMi files state their own problem, and take no model.
        weight: As in `noisy_completion` or `phase_retrieval`.
        format: "sdpa", "sedumi", "gset", "metis", "dimacs", "mtx", "edges", "ratings", "table", "netflix",
            "qubo", "coo", "biqmac", "mqlib", "g2o", "toro", "npz" or "parquet". By default it is detected from the
            content and the name.
        duplicates: How to merge the values of an edge or entry that is given more than once: "first", "last", "sum",
            "mean", "min" or "max". By default, equal repeats count once and others are refused.
        columns: A table's two columns of ids and its column of values, by name or by position from 1. Give a list,
            or one string with commas. Two columns make an unweighted graph.
        header: Whether a table starts with a row of column names. By default this is detected.
        separator: What separates the fields of a table, such as ";" or "tab". By default this is detected.
        decimal: The decimal mark, "." or ",". The other one may then separate thousands.
        encoding: The encoding of text that has no byte-order mark and is neither UTF-8 nor Windows-1252.
        store: Where the problem is written for later use with `open`: a path or URL that ends in .zarr, .h5 or .zip;
            a group in a file of yours, as in "cells.h5:sdp"; or an empty group of h5py or zarr. By default the
            problem is kept in memory, or in `scratch` if it is large.
        overwrite: Whether an existing store may be replaced. The input never is, nor is a container that holds arrays
            which streamsdp did not write.
        memory: A limit on the peak memory of the process during this call, as in `solve`. It does not carry over to
            a later solve.
        scratch: The folder for temporary files. By default, the system's.
        seed: As in `noisy_completion`.
        threads: The number of threads. By default, all the cores that the process may use.
        time_limit: Seconds of wall-clock time for this call. See also `noisy_completion`.
        weighting: As in `noisy_completion`.
        bias_sweeps: As in `noisy_completion`.
        vertex_weights: As in `theta`, or True for the weights in a METIS or DIMACS file.
        complement: As in `theta`.
        compress: Whether to compress the store. By default it is compressed only if it outgrows the machine's memory.
        storage_options: The arguments of fsspec's file system for a URL, such as credentials or an endpoint.
        progress: Whether to show a bar, in a terminal or a notebook. It needs the extra `progress`.

    Raises:
        InputError: If the file is missing, malformed or ambiguous, or an option does not apply to it.
        OutputError: If the store exists and `overwrite` is not set, or it or the scratch folder cannot be written.
        MemoryBudgetError: If `memory` is too small.
        TimeLimitError: If `time_limit` passes while a long file is being read.
    """
    check_choice("model", model, MODELS)
    check_choice("format", format, FORMATS)
    chosen, own = (
        MODELS.get(model or ""),
        {"weight": weight, "weighting": weighting, "bias_sweeps": bias_sweeps, "vertex_weights": vertex_weights},
    )
    own["complement"] = complement or None
    for name, value in own.items():
        if value is not None and not (chosen and name in chosen.options):
            takers = " and ".join(each.name for each in MODELS.values() if name in each.options)
            raise InputError(f"{name}: is only for {takers}. Name the --model, or omit it.")
    given: dict[str, Any] = own | {"seed": whole_number("seed", seed, 0, 2**64 - 1)}
    table = {"columns": columns, "header": header, "separator": separator, "decimal": decimal}
    with Importer.among(locals()) as importer:
        importer.spare(source := from_url(source, storage_options))
        if chosen and chosen.reads is None:
            if any(value is not None for value in (duplicates, encoding, *table.values())):
                raise InputError(f"model: {model} reads arrays, to which no option for tables applies. Omit them.")
            return chosen.build(source, importer, **{name: given[name] for name in chosen.options})
        file = importer.inputs.enter_context(contextlib.closing(Source(source, encoding, scratch)))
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
