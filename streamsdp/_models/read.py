"""From a file of any supported format to a problem."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple

from streamsdp._errors import InputError
from streamsdp._formats.choices import FORMATS
from streamsdp._formats.detect import detect_format
from streamsdp._formats.head import Head
from streamsdp._formats.metis import read_metis
from streamsdp._formats.numbered import matrix_market_is_square, read_dimacs, read_gset, read_matrix_market
from streamsdp._formats.pairs import Pairs, Request
from streamsdp._formats.sdpa import SdpaFile
from streamsdp._formats.source import Source
from streamsdp._models.arguments import whole_number
from streamsdp._models.graphs import build_bisection, build_maxcut, build_theta
from streamsdp._models.job import Job, Memory
from streamsdp._models.ratings import build_completion
from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._types import PathLike


class Model(NamedTuple):
    build: Callable[..., StoredProblem]
    #: Whether it takes a graph, rather than ratings; and whether it reads their values.
    graph: bool
    weighted: bool = True


def _build_noisy(pairs: Pairs, job: Job, weight: float | None, seed: int) -> StoredProblem:
    from streamsdp._models.noisy import build_noisy_completion  # It brings in the solver.

    return build_noisy_completion(pairs, job, weight, seed)


MODELS = {
    "maxcut": Model(build_maxcut, graph=True),
    "theta": Model(build_theta, graph=True, weighted=False),
    "bisection": Model(build_bisection, graph=True),
    "completion": Model(build_completion, graph=False),
    "noisy-completion": Model(_build_noisy, graph=False),
}
#: Its file holds arrays, not pairs.
_PHASE = "phase-retrieval"

_GRAPH_READERS = {"gset": read_gset, "metis": read_metis, "dimacs": read_dimacs}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class _Content(NamedTuple):
    """A file's format, whether by default it holds a graph, and the way to its pairs."""

    format: str
    graph: bool
    pairs: Callable[[Request], Pairs]


def _binary_content(source: Source, format_: str) -> _Content:
    from streamsdp._formats.binary import NpzFile, ParquetFile

    file = NpzFile(source) if format_ == "npz" else ParquetFile(source)
    return _Content(format_, not file.holds_ratings(), file.pairs)


def _text_content(head: Head, format_: str | None, request: Request) -> _Content:
    if format_ == "mtx":
        return _Content("mtx", matrix_market_is_square(head), lambda final: read_matrix_market(head, final))
    if format_ in _GRAPH_READERS:
        if request.graph is False:
            raise head.source.error(
                None,
                f"is a graph in {format_} format, not ratings. Use a model for graphs, or --format ratings.",
            )
        return _Content(format_, True, lambda final: _GRAPH_READERS[format_](head, final))
    from streamsdp._formats.table import Table

    table = Table(head, request.header)
    graph = format_ == "edges" if format_ else not table.holds_ratings()
    if request.graph and not graph and table.names and request.columns is None:
        raise head.source.error(
            None,
            "holds ratings, not a graph. Use --model completion, or read it as a graph with --format edges.",
        )
    graph = graph if request.graph is None else request.graph
    return _Content("edges" if graph else "ratings", graph, table.pairs)


def checked_request(
    job: Job,
    model: Model | None,
    columns: str | Sequence[str | int] | None,
    header: bool | None,
    separator: str | None,
    decimal: str | None,
) -> Request:
    if separator is not None:
        if not isinstance(separator, str) or not separator or set(separator) & set('"\r\n\0'):
            raise InputError(f"separator: {separator!r} cannot separate fields. Give one such as , or ; or tab.")
        separator = _SEPARATOR_NAMES.get(separator, separator)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: {decimal!r} is not a decimal mark. Give '.' or ','.")
    if columns is not None and not isinstance(columns, Sequence):
        raise InputError(f"columns: {columns!r} is not a list. Give two or three names, or positions from 1.")
    columns = columns.split(",") if isinstance(columns, str) else columns
    graph, weighted = (model.graph, model.weighted) if model else (None, True)
    return Request(graph, job.reserve, weighted, columns, header, separator, decimal)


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
) -> Problem:
    """Read an SDPA file, a graph or ratings, in bounded memory. docs/formats.md describes the formats.

    Args:
        source: A path, "-" for standard input, or a binary file; plain, gzip, bzip2, xz or ZIP.
        model: "maxcut" (the default for a graph), "theta", "bisection", "completion" (the default for
            ratings), "noisy-completion", or "phase-retrieval" for an .npz, HDF5 or Zarr file with the
            arrays `masks` and `measurements`. An SDPA file takes none.
        weight: That of `noisy_completion` or `phase_retrieval`.
        format: "sdpa", "gset", "metis", "dimacs", "mtx", "edges", "ratings", "npz" or "parquet". By default
            the content and the name tell.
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

    Raises:
        InputError: If the file is malformed or ambiguous. The message gives the line and a remedy.
        OutputError: If the store or the scratch space cannot be written.
        MemoryBudgetError: If `memory` is too small.
        TimeLimitError: If `time_limit` passes while a long file is being read.
    """
    for option, value, known in (("model", model, (*MODELS, _PHASE)), ("format", format, FORMATS)):
        if value is not None and value not in known:
            raise InputError(f"{option}: {value!r} is unknown. Choose one of {', '.join(known)}.")
    if weight is not None and model not in ("noisy-completion", _PHASE):
        raise InputError(f"weight: only noisy-completion and {_PHASE} have one. Name the --model, or omit it.")
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    job = Job(
        duplicates=duplicates,
        store=store,
        overwrite=overwrite,
        memory=memory,
        scratch=scratch,
        threads=threads,
        time_limit=time_limit,
    )
    if model == _PHASE:
        from streamsdp._models.phase import read_phase_retrieval

        if any(value is not None for value in (duplicates, columns, header, separator, decimal, encoding)):
            raise InputError(f"model: {_PHASE} reads arrays, to which no option for tables applies. Omit them.")
        with job:
            return read_phase_retrieval(source, weight, job)
    with (
        job,
        contextlib.closing(Source(source, encoding, scratch)) as file,
    ):
        request = checked_request(job, MODELS[model] if model else None, columns, header, separator, decimal)
        return _read(
            file,
            format,
            model,
            request,
            job,
            **({"weight": weight, "seed": seed} if model == "noisy-completion" else {}),
        )


def _read(source: Source, format_: str | None, model: str | None, request: Request, job: Job, **own: Any) -> Problem:
    job.notes["source"] = source.name.encode(errors="backslashreplace").decode()
    if format_ is None and source.magic.startswith((b"PK\x03\x04", b"PAR1\x15")):
        format_ = "npz" if source.magic.startswith(b"PK") else "parquet"
    if format_ in ("npz", "parquet"):
        content = _binary_content(source, format_)
    else:
        head = Head(source, request.separator)
        if format_ is None and request.columns is None and request.header is None:
            format_ = detect_format(head)
        if source.encoding:
            job.notes["encoding"] = source.encoding
        if format_ == "sdpa":
            if model is not None:
                raise source.error(None, "is an SDPA file, which states its own problem. Leave out --model.")
            from streamsdp._models.sdpa import build_sdpa

            job.notes["format"] = "sdpa"
            return build_sdpa(source.name, lambda: SdpaFile(head, request), job)
        content = _text_content(head, format_, request)
    model = model or ("maxcut" if content.graph else "completion")
    job.notes.update(format=content.format, model=model)
    return MODELS[model].build(content.pairs(replace(request, graph=MODELS[model].graph)), job, **own)
