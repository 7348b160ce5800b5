"""What an application declares. Its functions may be `lazy`, so that a declaration imports nothing."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class Generator(NamedTuple):
    """A kind of test problem for `streamsdp generate`."""

    kind: str
    function: Callable[..., Any]
    #: The whole numbers that it takes, with their help texts. The first is its size, and is required.
    options: Mapping[str, str]


@dataclass(frozen=True)
class Model:
    name: str
    #: The kind of `Content` that it takes; None if it opens its own file.
    reads: str | None
    #: (content or path, Importer, **options) -> Problem
    build: Callable[..., Any]
    #: Whether a file of that kind gets this model unless another is named.
    default: bool = False
    #: Whether it reads the values of a graph, or only the edges.
    weighted: bool = True
    #: The arguments of `read` that are passed on to `build`.
    options: tuple[str, ...] = ()
    #: (a function that reads the input with given options, a fingerprint) -> the options that lead to it.
    recall: Callable[[Any, str], dict[str, Any]] | None = None
    #: (Problem, the fingerprint and values in a checkpoint or result, Settings) -> its problem, if the data agree.
    restate: Callable[[Any, str, Mapping[str, Any], Any], Any] | None = None
    #: Container -> Problem, where it has an oracle of its own.
    problem: Callable[[Any], Any] | None = None
    #: (Setup) -> a warning before the solve, or None.
    forewarn: Callable[[Any], str | None] | None = None
    #: (Setup, Result) -> a result with a narrower gap, where the answer needs one.
    refine: Callable[[Any, Any], Any] | None = None
    #: (Setup, a bound on the stored SDP) -> by how much that may pass the model's optimum, since the data were rounded.
    margin: Callable[[Any, float], float] | None = None
    #: Whether it minimises a sum of squares, so that a margin need take no bound below zero.
    nonnegative: bool = False
    #: (Setup, Result) -> the entries of `Result.answer`; and a sentence to add to the message, or None.
    answer: Callable[[Any, Any], dict[str, Any]] | None = None
    remark: Callable[[Any, Any], str | None] | None = None
    #: Result -> what `streamsdp answer` writes: columns by name, or one array.
    output: Callable[[Any], Any] | None = None
    #: Result -> pieces of bytes: the answer in a text format of the model's own, for a file with this suffix.
    text: Callable[[Any], Iterable[bytes]] | None = None
    text_suffix: str | None = None
    #: Result -> two lines to plot, by title. Each is an (count, 2) array of points, with NaN where the line is broken.
    pictures: Callable[[Any], dict[str, Any]] | None = None
    generator: Generator | None = None
    #: The largest singular value of A, where the model knows it.
    map_norm: float | None = None
