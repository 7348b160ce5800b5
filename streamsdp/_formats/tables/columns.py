"""Finding the columns of a table that hold the two ids and the value."""

import re
import unicodedata
from collections.abc import Sequence

from streamsdp._errors import InputError
from streamsdp._formats.triplets import ReadOptions
from streamsdp._progress import log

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
# Further names of times. They may well be those of values, as "travel time" is, but hardly those of ids.
_DATED = re.compile(
    r"(?i:(.*[\W_])?(date|time|timestamp|day|month)|(created|updated|posted|rated|reviewed|watched)[\W_]?(at|on))"
    r"|.*[a-z](Date|Time)"
)
# Names that mean a side of the table only where nothing else does.
_VAGUE = {"i", "j", "u", "r", "row", "col", "column"}
# A column that numbers the records, and so holds no values.
_COUNTER = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|key)|(edge|row|record)?[\W_]*(id|idx|index|no|nr|num|number)?|unnamed: [\d.]+|level_\d)"
    r"|.*[a-z](Id|ID)"
)
# The most columns that a message names.
_LISTED = 6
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
    users, items, ratings = (keys.intersection(role) - _VAGUE for role in _RATING_ROLES)
    if keys & {"source", "from", "src"} and keys & {"target", "to", "dst"}:
        return False
    return bool(users and items) or bool(ratings & {"rating", "stars", "bookrating"})


def names_rating(name: str) -> bool:
    return _key(name) in ("rating", "stars", "score", "overall")


def is_row_number(name: str) -> bool:
    """pandas and R put their row numbers first, under no name."""
    return _key(name) in ("", "unnamed0", "index")


def names_rows(name: str) -> bool:
    """Whether the first column of a wide table holds ids, by its name."""
    return _key(name) in (*_RATING_ROLES[0], *_RATING_ROLES[1], "name") or bool(_COUNTER.fullmatch(name))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().casefold())


def _chosen(owner: str, names: Sequence[str] | None, width: int, choice: str | int) -> int:
    folded = list(map(_folded, names or []))
    if isinstance(choice, str):
        if names and choice in names:
            return names.index(choice)
        if _folded(choice) in folded:
            return folded.index(_folded(choice))
    if re.fullmatch(r"[0-9]{1,9}", str(choice).strip()) and 1 <= int(choice) <= width:
        return int(choice) - 1
    known = f"one of {', '.join(map(repr, names))}, or " if names else ""
    raise InputError(f"{owner}: has no column {choice!r}. In --columns, give {known}a position from 1 to {width}.")


def find_columns(
    owner: str,
    names: Sequence[str] | None,
    numeric: Sequence[bool],
    options: ReadOptions,
    index: Sequence[int] = (),
    hint: str = "",
    dates: Sequence[int] = (),
) -> list[int]:
    """The positions of the two ids and, if there is one, of the value.

    `numeric` describes each column. `index` has those that were a frame's index: ids perhaps, but values only if
    they are named so. `hint` ends a message about columns that are left over. `dates` has those that hold dates.
    """
    width, least = len(numeric), 2 if options.graph else 3
    form = "two vertices and perhaps a weight" if options.graph else "a user, an item and a rating"
    if options.columns is not None:
        found = [_chosen(owner, names, width, choice) for choice in options.columns]
        if not least <= len(found) <= 3 or len(set(found)) < len(found):
            raise InputError(f"columns: {list(options.columns)} does not name {form}. Give one column for each.")
        return found[: 2 + options.weighted]
    keys = [_key(name) for name in names] if names else ["?"] * width
    free = [at for at in range(width) if at or not names or not is_row_number(names[0]) or width <= least]
    # An index of several levels holds the ids, as after a groupby. One of a single level mostly counts the rows.
    free.sort(key=lambda at: (at in index) == (len(index) == 1))
    roles: list[int | None] = []
    for role in _GRAPH_ROLES if options.graph else _RATING_ROLES:
        matches = (at for name in role for at in free if keys[at] == name)
        roles.append(next((at for at in matches if list(index) != [at] or keys[at] not in _VAGUE), None))
        free = [at for at in free if at != roles[-1]]
    recognised, value_named = roles != [None] * 3, roles[2] is not None
    times = {at for at, name in enumerate(names or ()) if keys[at] in _TIMES.split() or _DATED.fullmatch(name)}
    times.update(dates)
    # Ids come before their value. What follows it is more likely a remark, in a table that lacks its ids.
    late = {at for at in free if roles[2] is not None and at > roles[2] and at not in index}
    likely = [at for at in free if keys[at] and at not in times | late] if value_named else []
    if len(likely) >= roles.count(None):
        free = likely + [at for at in free if at not in likely]
    for axis in (0, 1):
        if roles[axis] is None and free:
            roles[axis] = at = free.pop(0)
            side = "vertices" if options.graph else ("users", "items")[axis]
            column = repr(names[at]) if names else at + 1
            if at in late & times:
                raise InputError(
                    f"{owner}: has no column of {side}; {column} holds times. Add one, or name {form} with --columns."
                )
            if at in late | times:
                log.warning(
                    "%s: the column %s is taken for the %s; if that is wrong, pass --columns", owner, column, side
                )
    free.sort()
    free = [at for at in free if at not in index and keys[at] not in _TIMES.split()]
    values = [at for at in free if not names or (numeric[at] and not (names[at] and _COUNTER.fullmatch(names[at])))]
    if roles[2] is None and values:
        if names and recognised and len(values) > 1 and options.weighted:
            choices = " or ".join(repr(names[at]) for at in values[:_LISTED])
            raise InputError(f"{owner}: the values could be in {choices}. Name {form} with --columns{hint}.")
        roles[2] = values[0]
    if None in roles[:least]:
        raise InputError(
            f"{owner}: has {width} column{'s' * (width != 1)}, in which {form} cannot be found. "
            "Name the --columns, the --separator or the --format."
        )
    if names:
        if unused := [repr(names[at]) for at in (values if value_named else free) if at not in roles]:
            listed = ", ".join(unused[:_LISTED])
            log.warning("%s: ignoring the column %s; to choose others, pass --columns%s", owner, listed, hint)
        if options.graph and names_ratings([names[at] for at in roles[:2] if at is not None]):
            log.warning("%s: a user and an item with the same id are taken for one vertex", owner)
    return [at for at in roles[: 2 + options.weighted] if at is not None]
