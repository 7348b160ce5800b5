"""Opening a file in the format that was named, or that its content and its name tell."""

from collections.abc import Iterator
from pathlib import Path

from streamsdp._formats import FORMATS, GRAPH, Content
from streamsdp._formats.source import Source
from streamsdp._formats.text.head import Head
from streamsdp._formats.triplets import ReadOptions
from streamsdp._store.contents import format_by_content


def _matches(head: Head) -> Iterator[str]:
    yield from (name for name, format_ in FORMATS.items() if format_.sign and format_.sign(head))
    yield from (name for name, format_ in FORMATS.items() if head.source.plain_name.endswith(format_.suffixes))
    yield from (name for name, format_ in FORMATS.items() if format_.guess and format_.guess(head))


def open_file(source: Source, name: str | None, options: ReadOptions) -> tuple[str, Content]:
    """With the name of the format. Text that no format claims is a table."""
    binary = (key for key, format_ in FORMATS.items() if format_.magic and source.magic.startswith(format_.magic))
    name = name or next(binary, None)
    if name is None and source.path and format_by_content(Path(source.path)) == "hdf5":  # After a user block.
        name = "hdf5"
    if not (name and FORMATS[name].has_members):
        source.require_whole()
    if name and FORMATS[name].magic:
        return name, FORMATS[name].open(source, options)
    head = Head(source, options.separator)
    if name is None and options.columns is None and options.header is None:
        name = next(_matches(head), None)
    if name is not None:
        return name, FORMATS[name].open(head, options)
    from streamsdp._formats.tables.table import open_table

    content = open_table(head, options)
    return "edges" if content.kinds[0] == GRAPH else "ratings", content
