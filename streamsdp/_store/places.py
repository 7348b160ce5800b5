"""Names of places that are no plain path: URLs, groups inside a file, and groups that the caller holds open."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

from streamsdp._errors import InputError

StorageOptions = Mapping[str, Any] | None

_URL = re.compile(r"(?i)([a-z][\w+.-]*::)*[a-z][\w+.-]+://")
# A password may have a slash, so only a port tells a host from a login.
_LOGIN = re.compile(r"(?<=://)([^/:\s]+:(?!:|\d+/)[^@\s]*(?:@[^/\s]*)?|[^/\s]*)@")
_QUERY = re.compile(r"(://[^?\s]*)\?(\S*)")
_HOLDER = r"\.(?:h5ad|h5|hdf5|loom|nc4?|zarr|zip|gz)/?"
# A URL has colons of its own. The one before a member follows the suffix of a file, and is the last.
_URL_WITH_MEMBER = re.compile(rf"(?i)(.*(?:://.*/|::).*{_HOLDER}):([^:]+)")
# A shorter value, such as a port or "s3", is no secret, and hiding it would garble a message.
_SHORTEST_SECRET = 6


def without_credentials(text: str) -> str:
    """The text without the login and the query of any URL in it. A signed URL has its token in the query."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)
    elif isinstance(value, str):
        yield value


class Place(str):
    """As a string it is the name to show, which has no credentials. So none can reach a message or a header."""

    #: The URL or path of the file, in full.
    address: str = ""
    options: StorageOptions = None
    #: The group within the file, if any.
    member: str = ""
    #: An open group of h5py or zarr. It takes the place of `address` and `member`.
    group: Any = None

    @property
    def is_remote(self) -> bool:
        return bool(_URL.match(self.address))

    @property
    def is_inside(self) -> bool:
        return bool(self.member) or self.group is not None

    @property
    def file_name(self) -> str:
        """The last part of the file's own name. In a chain of URLs, the first is the innermost."""
        inner = next(part for part in self.address.split("::") if "://" in part) if self.is_remote else self.address
        return without_credentials(inner).rstrip("/").rpartition("/")[2]

    def scrubbed(self, text: str) -> str:
        """A library's message, without what it may quote of the URL or the options."""
        logins = (login.rpartition(":")[2] for login in _LOGIN.findall(self.address))
        queries = (pair.partition("=")[2] for _, query in _QUERY.findall(self.address) for pair in query.split("&"))
        secrets = {form for each in (*logins, *queries, *_texts(self.options)) for form in (each, unquote(each))}
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "...") if len(secret) >= _SHORTEST_SECRET else text
        return without_credentials(text)


def _place(name: str, **fields: Any) -> Place:
    place = Place(without_credentials(name))
    vars(place).update(fields)
    return place


def split_member(path: str) -> tuple[str, str]:
    """The file or URL in data.h5ad:obsp/distances, and the member or "". A path that exists has no member."""
    if os.path.lexists(path):
        return path, ""
    if _URL.match(path):
        url, mark, query = path.partition("?")
        return (match[1] + mark + query, match[2]) if (match := _URL_WITH_MEMBER.fullmatch(url)) else (path, "")
    colons = (match.start() for match in re.finditer(r":(?!:|//|$)", path))
    at = max((at for at in colons if os.path.lexists(path[:at])), default=0)
    return (path[:at], path[at + 1 :]) if at else (path, "")


def is_group(value: Any) -> bool:
    return hasattr(value, "require_group") and hasattr(value, "attrs")


def from_url(path: Any, options: StorageOptions = None) -> Any:
    """A `Place` for a URL; anything else as it is."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError("storage_options: is not a dict. Give the arguments of the URL's fsspec file system.")
    if isinstance(path, Place) or not (isinstance(path, str) and _URL.match(path)) or os.path.lexists(path):
        return path
    if path.startswith("file://"):
        return path.removeprefix("file://")
    address, member = split_member(path)
    return _place(path, address=address, member=member.strip("/"), options=options and dict(options))


def located(path: Any, options: StorageOptions = None) -> Any:
    """Where a container is, or is to be: a `Place`, or a plain path as it was given."""
    if is_group(path):
        if not hasattr(path, "store") and not path:
            raise InputError("The HDF5 group belongs to a file that is closed. Open it again, or give FILE:GROUP.")
        name = str(path.store_path) if hasattr(path, "store") else f"{path.file.filename}:{path.name.lstrip('/')}"
        return _place(name.removeprefix("file://").rstrip(":"), group=path)
    if isinstance(path := from_url(path, options), Place):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A {type(path).__name__} is no place for a store. Give a path, a URL, or an open group.")
    address, member = split_member(name := os.fspath(path))
    if member.strip("/") and re.search(rf"(?i){_HOLDER}$", address):
        return _place(name, address=os.path.abspath(address), member=member.strip("/"))
    return path


def as_path(place: Place) -> Any:
    """The name of an open group that lies in a local file, by which any process can open it; else the place."""
    if (group := place.group) is None:
        return place
    if type(getattr(group, "store", None)).__name__ == "LocalStore":
        return os.path.join(group.store.root, group.path)
    if not hasattr(group, "store") and group.file.driver == "sec2" and os.path.isfile(group.file.filename):
        group.file.flush()
        return _place(place, address=os.path.abspath(group.file.filename), member=group.name.strip("/"))
    return place
