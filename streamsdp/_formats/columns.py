"""Finding the columns of a table that hold the two ids and the value."""

import re
from collections.abc import Sequence

from streamsdp._errors import InputError
from streamsdp._formats.triplets import ReadOptions

# Names as `_key` reduces them, the more telling ones first.
_SOURCES = "source from src u start origin tail sender parent head node1 vertex1 id1 v1 nodea i row a x"
_TARGETS = (
    "target to dst dest destination v end receiver recipient child head tail "
    "node2 vertex2 id2 v2 nodeb j col column b y"
)
_WEIGHTS = "weight w wt value val cost capacity strength score rating count distance length data"
_USERS = "user customer reviewer member uid person visitor row i u"
_ITEMS = "item movie product book film isbn asin business song track artist anime game joke iid title col column j i"
_RATINGS = "rating score stars star overall bookrating rate value val grade weight r data"
_TIMES = "timestamp time date datetime ts unixts unixtime year"
_GRAPH_ROLES = (_SOURCES.split(), _TARGETS.split(), _WEIGHTS.split())
_RATING_ROLES = (_USERS.split(), _ITEMS.split(), _RATINGS.split())
_KNOWN = {name for role in (*_GRAPH_ROLES, *_RATING_ROLES) for name in role} | {"node", "vertex", "name"}


def _key(name: str) -> str:
    """A name without case, punctuation, a unit, or an ending such as "node id"."""
    key = re.sub(r"[\W_]", "", re.sub(r"\(.*\)|\[.*\]", "", name).casefold())
    return re.sub(r"(?<=.)(node|vertex)?(ids?|idx|index|name)?s?$", "", key) if key not in _KNOWN else key


def looks_like_header(names: Sequence[str]) -> bool:
    """Whether these words name columns. Single letters mostly name vertices, so few of those count."""
    keys = [_key(name) for name in names if name]
    numbered = r"(node|vertex|id|name|protein|gene|city|author)[1a] \1[2b]"
    if keys[:2] in (["u", "v"], ["i", "j"]) or re.fullmatch(numbered, " ".join(keys[:2])):
        return True
    return sum(key in _KNOWN and len(key) > 1 and key not in ("v1", "v2") for key in keys) >= 2


def names_ratings(names: Sequence[str]) -> bool:
    """Whether a header speaks of users and items, rather than of the ends of edges."""
    keys = {_key(name) for name in names}
    users, items, ratings = (
        keys.intersection(role) - {"i", "j", "u", "r", "row", "col", "column"} for role in _RATING_ROLES
    )
    if keys & {"source", "from", "src"} and keys & {"target", "to", "dst"}:
        return False
    return bool(users and items) or bool(ratings & {"rating", "stars", "bookrating"})


def _chosen(owner: str, names: Sequence[str] | None, width: int, choice: str | int) -> int:
    folded = [name.strip().casefold() for name in names or []]
    if isinstance(choice, str):
        if names and choice in names:
            return names.index(choice)
        if choice.strip().casefold() in folded:
            return folded.index(choice.strip().casefold())
    if re.fullmatch(r"[0-9]{1,9}", str(choice).strip()) and 1 <= int(choice) <= width:
        return int(choice) - 1
    known = f"one of {', '.join(map(repr, names))}, or " if names else ""
    raise InputError(f"{owner}: has no column {choice!r}. In --columns, give {known}a position from 1 to {width}.")


def find_columns(owner: str, names: Sequence[str] | None, numeric: Sequence[bool], options: ReadOptions) -> list[int]:
    """The positions of the two ids and, if there is one, of the value. `numeric` describes each column."""
    width, least = len(numeric), 2 if options.graph else 3
    form = "two vertices and perhaps a weight" if options.graph else "a user, an item and a rating"
    if options.columns is not None:
        found = [_chosen(owner, names, width, choice) for choice in options.columns]
        if not least <= len(found) <= 3 or len(set(found)) < len(found):
            raise InputError(f"columns: {list(options.columns)} does not name {form}. Give one column for each.")
        return found[: 2 + options.weighted]
    keys = [_key(name) for name in names] if names else ["?"] * width
    # pandas and R put their row numbers first, under no name.
    free = [index for index in range(width) if index or keys[0] not in ("", "unnamed0", "index") or width <= least]
    roles: list[int | None] = []
    for role in _GRAPH_ROLES if options.graph else _RATING_ROLES:
        roles.append(next((index for name in role for index in free if keys[index] == name), None))
        free = [index for index in free if index != roles[-1]]
    recognised = roles != [None] * 3
    for axis in (0, 1):
        if roles[axis] is None and free:
            roles[axis] = free.pop(0)
    if roles[2] is None and options.weighted:
        candidates = [index for index in free if keys[index] not in (*_TIMES.split(), "id", "key")]
        if names:
            candidates = [index for index in candidates if numeric[index]]
        if names and recognised and len(candidates) > 1:
            choices = " or ".join(repr(names[index]) for index in candidates)
            raise InputError(f"{owner}: the values could be in {choices}. Name {form} with --columns.")
        roles[2] = candidates[0] if candidates else None
    if None in roles[:least]:
        raise InputError(
            f"{owner}: has {width} column{'s' * (width != 1)}, in which {form} cannot be found. "
            "Name the --columns, the --separator or the --format."
        )
    return [index for index in roles[: 2 + options.weighted] if index is not None]
