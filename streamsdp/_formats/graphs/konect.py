"""The comments with which a KONECT file starts: `% format weights`, and perhaps `% edges rows columns`."""

import itertools
import re
from typing import NamedTuple

from streamsdp._formats.text.head import Head
from streamsdp._progress import log

_WEIGHTS = "unweighted|positive|dynamic|[a-z]*weighted|[a-z]*signed"
_KINDS = re.compile(rf'[\s"]*%\s*(sym|asym|bip)(?:[\s,;"]+({_WEIGHTS})\b.*|[\s,;"]*)', re.IGNORECASE)
_SIZES = re.compile(r'[\s"]*%\s*(\d{1,18})[\s,;"]+(\d{1,18})[\s,;"]+(\d{1,18})[\s,;"]*')


def point_out_two_sides(head: Head, ends: list[tuple[str, str]]) -> None:
    """For other files, whose comments only say in words that the graph is bipartite. `ends` are the first edges."""
    comments = (number for number, text in enumerate(head.lines, 1) if re.match(r"(?i)\s*[#%].*\bbipartite\b", text))
    if (line := next(comments, None)) and {pair[0] for pair in ends} & {pair[1] for pair in ends}:
        log.warning(
            "%s, line %d: the graph is called bipartite, but an id in both columns is read as one vertex; "
            "to keep them apart, start the file with the line `%% bip`",
            head.source.name,
            line,
        )


class Konect(NamedTuple):
    line: int
    #: "sym", "asym", or "bip" where the two columns number different sets of vertices.
    sides: str
    weights: str
    sizes: tuple[int, ...] | None

    @classmethod
    def of(cls, head: Head) -> "Konect | None":
        before = itertools.takewhile(lambda text: not text.lstrip()[:1].isdigit(), head.lines)
        lines = [(number, text) for number, text in enumerate(before, 1) if text.strip()]
        for (number, text), (_, following) in itertools.pairwise([*lines, (0, "")]):
            if kinds := _KINDS.fullmatch(text):
                sizes = _SIZES.fullmatch(following)
                counts = tuple(map(int, sizes.groups())) if sizes else None
                return cls(number, kinds[1].lower(), (kinds[2] or "").lower(), counts)
        return None

    @property
    def two_sided(self) -> bool:
        return self.sides == "bip"

    @property
    def may_hold_ratings(self) -> bool:
        return self.two_sided and self.weights not in ("unweighted", "positive")

    def check_graph(self, head: Head, weighted: bool) -> None:
        """Refuse, or point out, what a simple undirected graph cannot express."""
        place = f"{head.source.name}, line {self.line}"
        if self.weights == "dynamic":
            raise head.source.error(
                self.line,
                "lists edges that come and go, not one graph. Save the graph of one moment, or take every edge "
                "that ever occurs with --columns 1,2.",
            )
        if self.sides == "asym":
            log.warning("%s: the graph is directed, but is read as undirected", place)
        if weighted and (self.weights == "positive" or self.weights.startswith("multi")):
            log.warning("%s: the graph has parallel edges, which add up only with --duplicates sum", place)

    def check_sizes(self, head: Head, lines: int, ids: int) -> None:
        """Only warnings, since published files do not all keep to their sizes."""
        if self.sizes is None:
            return
        edges, rows, columns = self.sizes
        name, vertices = head.source.name, rows + columns * self.two_sided
        if lines < edges:
            log.warning("%s: a comment promises %d edges, but there are %d; is it cut short?", name, edges, lines)
        elif ids < vertices:
            log.warning("%s: of the %d vertices in its comment, only the %d with edges are read", name, vertices, ids)
