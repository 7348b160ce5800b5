"""The benchmarks' tables, as Markdown, from the rows of their records.

A table is a set of columns. A column is a format string or a function of a row, and a figure that a row lacks leaves
its cell empty. A table may first regroup the rows.
"""

import statistics
import string
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]


def _digits(value: float) -> str:
    """Two or three significant digits, without an exponent."""
    return f"{value:,.{2 if value < 1 else 1 if value < 100 else 0}f}"


_UNITS: dict[str, Callable[[float], str]] = {
    "time": lambda seconds: f"{_digits(seconds)} s",
    "ms": lambda seconds: f"{_digits(1e3 * seconds)} ms",
    "size": lambda size: f"{size / 1e6:,.0f} MB" if size < 1e9 else f"{size / 1e9:.1f} GB",
    "MB": lambda size: _digits(size / 1e6) if size else "0",
    "error": lambda error: f"{error:.0e}".replace("e-0", "e-").replace("e+00", ""),
}


class _Formatter(string.Formatter):
    def format_field(self, value: Any, spec: str) -> str:
        if value is None:
            raise KeyError(spec)
        return _UNITS[spec](value) if spec in _UNITS else format(value, spec)


def _fill(text: str, row: Row) -> str:
    try:
        return _Formatter().vformat(text, (), row)
    except KeyError:
        return ""


class Table(NamedTuple):
    columns: dict[str, str | Callable[[Row], str]]
    regroup: Callable[[list[Row]], list[Row]] = list


def _ratio(top: str, bottom: str, text: str = "{:.2f}") -> Callable[[Row], str]:
    return lambda row: _Formatter().format(text, row[top] / row[bottom]) if row.get(top) and row.get(bottom) else ""


def _status(row: Row) -> str:
    return f"`{row['status']}`" + ", conditional" * row["conditional"]


def _counted(words: Any) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common())


def _run_of(solver: str, text: str = "{seconds:time}") -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        if (run := row["runs"].get(solver)) is None:
            return ""
        if run["failure"] == "inaccurate":
            return _fill("off by {error:error} after {seconds:time}", run)
        return run["failure"] or _fill(text, run) + " (c)" * run.get("conditional", False)

    return cell


def _by_solver(rows: list[Row]) -> list[Row]:
    compared, found = [row["runs"] for row in rows if row["runs"]], []
    for solver in compared[0]:
        solved = [runs for runs in compared if not runs[solver]["failure"]]
        best = [min(run["seconds"] for run in runs.values() if not run["failure"]) for runs in solved]
        found.append(
            {
                "solver": solver,
                "solved": f"{len(solved)} of {len(compared)}",
                "fastest": sum(runs[solver]["seconds"] == least for runs, least in zip(solved, best, strict=True)),
                "alone": sum(sum(not run["failure"] for run in runs.values()) == 1 for runs in solved),
                "failures": _counted(filter(None, (runs[solver]["failure"] for runs in compared))),
            }
        )
    return found


def _lost(rows: list[Row]) -> list[Row]:
    """Where we fail, or a peer is both twice as fast and a second faster."""

    def is_lost(runs: Row) -> bool:
        ours = runs["streamsdp"]
        best = min((run["seconds"] for run in runs.values() if not run["failure"]), default=0)
        return bool(ours["failure"]) or ours["seconds"] > max(2 * best, best + 1)

    return [row for row in rows if row["runs"] and is_lost(row["runs"])]


def _ratios(rows: list[Row]) -> list[Row]:
    found = []
    for peer in ("LoRADS", "Mixing"):
        both = [row["runs"] for row in rows if peer in row["runs"]]
        for ours in ("streamsdp", "streamsdp, two threads"):
            ratios = [runs[peer]["seconds"] / runs[ours]["seconds"] for runs in both]
            found.append({"peer": peer, "ours": ours, "mean": statistics.geometric_mean(ratios), "least": min(ratios)})
    return found


def _verdicts(rows: list[Row]) -> list[Row]:
    def names(keep: Callable[[Row], bool]) -> str:
        return ", ".join(row["instance"] for row in rows if keep(row))

    count = Counter(row["verdict"] for row in rows)
    row = {"solved": count["solved"], "recognised": count["recognised"], "false": count["FALSE"]}
    row["interior"] = names(lambda row: row["verdict"] == "solved" and row["method"] == "interior")
    return [row | {"missed": names(lambda row: row["verdict"] == "missed")}]


def _gtsam(row: Row) -> str:
    return row["gtsam"]["failure"] or _fill("{seconds:time}", row["gtsam"])


def _poses(model: str, peer: str) -> Table:
    columns = {"graph": "{graph}", "time": "{seconds:time}", "cost": "{rounded_cost:.7g}"}
    columns["proven optimal"] = lambda row: "yes" if row["globally_optimal"] and not row["conditional"] else "no"
    return Table(
        columns | {peer: _gtsam, "its cost": "{gtsam[cost]:.7g}"}, lambda rows: [r for r in rows if r["model"] == model]
    )


def _ended(key: str) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        status = row[key]["status"]
        return _fill("{seconds:time}", row[key]) + ("" if status == "optimal" else f", {status}")

    return cell


def _confirmed(row: Row) -> str:
    return _status(row) + ", not confirmed" * (row["status"] == "optimal" and not row["confirmed"])


def _beside_peers(rows: list[Row]) -> list[Row]:
    ratios = [row["solve_seconds"] / row["best_peer"] for row in rows if row["confirmed"] and "best_peer" in row]
    counts = {"count": len(rows), "shared": len(ratios)}
    counts["solved"] = sum(row["confirmed"] and row["solve_seconds"] <= 30 for row in rows)
    lost = sum("best_peer" in row for row in rows) - len(ratios)
    return [counts | {"lost": lost, "ratio": statistics.geometric_mean(ratios) if ratios else None}]


def _difference(row: Row) -> str:
    ours, theirs = row["streamsdp"]["value"], row["scs"]["value"]
    return "" if None in (ours, theirs) else _UNITS["error"](abs(ours - theirs) / max(1, abs(theirs)))


def _cvxpy_extremes(rows: list[Row]) -> list[Row]:
    return [row for row in rows if max(row["streamsdp"]["seconds"], row["scs"]["seconds"]) > 1]


def _first(*texts: str) -> Callable[[Row], str]:
    return lambda row: next(filter(None, (_fill(text, row) for text in texts)), "")


_TIME, _PEAK = {"time": "{seconds:time}"}, {"peak memory": "{peak_bytes:size}"}
_SOLVE = {"tolerance": "{tol:error}", "status": _status, "rank": "{rank}"}
_INSTANCE = {"instance": lambda row: row["instance"] + f", {row['model']}" * (row["model"] in ("theta", "bisection"))}
_FOUR = _INSTANCE | {name: _run_of(name) for name in ("streamsdp", "LoRADS", "SCS", "CSDP")}
_WITH_ERROR = "{seconds:time}, {peak_bytes:size}, {error:error}"
_CVXPY = {"model": lambda row: row["model"].replace("_", " "), "order": "{order}"}
_CVXPY |= {"streamsdp": _ended("streamsdp"), "SCS": _ended("scs"), "difference of the values": _difference}
_MODELLED = {"blocks": "blocks", "read a pass": "read", "sent a gradient": "sent", "reduced in another pass": "reduced"}

TABLES = {
    "all": Table(_FOUR, lambda rows: [row for row in rows if row["runs"]]),
    "lost": Table(_FOUR, _lost),
    "solvers": Table(
        {
            "solver": "{solver}",
            "solved": "{solved}",
            "fastest on": "{fastest}",
            "the only one on": "{alone}",
            "failures": "{failures}",
        },
        _by_solver,
    ),
    "large": Table(
        _INSTANCE
        | {name: _run_of(name, _WITH_ERROR) for name in ("streamsdp", "LoRADS", "Mixing")}
        | {"streamsdp, two threads": _run_of("streamsdp, two threads")}
    ),
    "ratios": Table(
        {"time of": "{peer}", "over that of": "{ours}", "geometric mean": "{mean:.1f}", "least": "{least:.1f}"}, _ratios
    ),
    "optima": Table(
        {"instance": "{instance}", "status": _status, "method": "`{method}`", "rank": "{rank}", "passes": "{passes:,}"}
        | _TIME
        | {"audit": "{audit:error}"}
    ),
    "verdicts": Table(
        {"solved": "{solved}", "recognised as infeasible or unbounded": "{recognised}", "false": "{false}"}
        | {"not solved": "{missed}", "solved by `interior`": "{interior}"},
        _verdicts,
    ),
    "statuses": Table(
        {
            "method": "`{method}`",
            "right": "{right}",
            "undecided": "{undecided}",
            "false": "{false}",
            "crashed": "{crash}",
        }
    ),
    "graphs": Table(
        {"model": "`{model}`", "graph": "{graph}", "n": "{n:,}"}
        | _SOLVE
        | {"bound": "{bound:,.1f}", "rounded": _first("{cut_weight:,.6g}", "{stable_set_size:,}")}
        | {"proof": lambda row: "Lanczos" if row["failure_probability"] else "no random step"}
        | _TIME
        | _PEAK
    ),
    "answers": Table(
        {"model": "`{model}`", "graph": "{graph}", "reference": "{reference:,}", "rounded once": "{rounded:,.0f}"}
        | {"default": "{default:,.0f}", "its search": "{default_seconds:.2f} s"}
        | {"with more effort": "{longer:,.0f}", "that search": "{longer_seconds:.1f} s"}
    ),
    "expanders": Table(
        {"graph": "{graph}"} | _TIME | {"looking for a factor": _ratio("trying_seconds", "seconds", "{:.1%}")}
    ),
    "generated": Table(
        {"problem": "{problem}"}
        | _SOLVE
        | {
            "answer": _first(
                "relative error {relative_error:error}",
                "a stable set of {stable_set_size:,}",
                "globally optimal: {globally_optimal}",
            )
        }
        | _TIME
        | _PEAK
    ),
    "ratings": Table(
        {"ratings": "{ratings:,}", "method": "{solver}", "status": "`{status}`", "rank": "{rank}", "RMSE": "{rmse:.4f}"}
        | {"search": "{search_seconds:time}", "final fit": "{fit_seconds:time}"}
    ),
    "poses": _poses("poses", "Levenberg-Marquardt"),
    "rotations": _poses("rotations", "Shonan averaging"),
    "cvxpy": Table(_CVXPY),
    "cvxpy-slow": Table(_CVXPY, _cvxpy_extremes),
    "sweeps": Table(
        {"n": "{n:,}", "run": "{run}"} | _SOLVE | {"sweeps": "{iterations}", "passes": "{passes:,}"} | _PEAK | _TIME
    ),
    "scale": Table(
        {"problem": "{problem}", "n": "{n:,}", "m": "{m:,}", "store": "{stored_bytes:size}", "`--memory`": "{memory}"}
        | {"tolerance": "{tol:error}", "status": _status, "passes": "{passes}"}
        | _PEAK
        | _TIME
    ),
    "mpi": Table(
        {"n": "{n:,}", "ranks": "{ranks}"}
        | _TIME
        | _PEAK
        | {title: f"{{{key}[0]:MB}} ({{{key}[1]:MB}})" for title, key in _MODELLED.items()}
    ),
    "passes": Table(
        {
            "pass": "{name}",
            "ns an entry": lambda row: f"{1e9 * row['one'] / row['entries']:.1f}",
            "share of the memory bandwidth": lambda row: (
                f"{row['bytes'] / row['one'] / row['bandwidth']:.0%}" if "bytes" in row else ""
            ),
            "speed-up on two threads": _ratio("one", "two"),
            "streamed / cached": _ratio("one_streamed", "one"),
            "the same on two threads": _ratio("two_streamed", "two"),
        }
    ),
    "startup": Table({"run": "{run}"} | _TIME | _PEAK),
    "import": Table(
        {"source": "{source}", "size": "{bytes:size}"}
        | _TIME
        | {"rate": _ratio("bytes", "seconds", "{:size}/s")}
        | _PEAK
    ),
    "disk": Table(
        {"code": "{code}", "store": "{store}, {bytes:size}", "disk": "{disk}", "passes": "{passes}"}
        | {"read": "{read_bytes:size}"}
        | _PEAK
        | _TIME
    ),
    "codecs": Table(
        {"codec": "{codec}", "times smaller": _ratio("bytes", "packed_bytes", "{:.1f}")}
        | {name: _ratio("bytes", name, "{:size}/s") for name in ("encoding", "decoding")}
    ),
    "scanner": Table(
        {
            "file": "{file}",
            "our scanner": _ratio("bytes", "ours", "{:size}/s"),
            "pyarrow's CSV reader": _ratio("bytes", "pyarrow", "{:size}/s"),
        }
    ),
    "structured": Table(
        {"instance": "{instance}", "status": _confirmed, "method": "`{method}`", "time": "{solve_seconds:time}"}
        | {"peak memory": "{peak_bytes:size}"}
        | {name: _ended(name) for name in ("Clarabel", "SDPA", "CSDP")}
    ),
    "beside-peers": Table(
        {"solved in 30 s and confirmed": "{solved} of {count}", "also finished by a peer": "{shared}"}
        | {"finished only by a peer": "{lost}", "our time over the best peer's, geometric mean": "{ratio:.2f}"},
        _beside_peers,
    ),
    "chain": Table(
        {"blocks": "{count:,}", "m": "{m:,}", "status": _confirmed, "iterations": "{iterations}"}
        | {"time": "{solve_seconds:time}", "peak memory": "{peak_bytes:size}"}
    ),
    "factor": Table(
        {"graph": "{graph}", "factor": "{factor}", "entries a row": "{fill:.0f}"}
        | {"ordering and factoring": "{factor_seconds:ms}", "a solve": "{solve_seconds:ms}"}
    ),
    "general": Table(
        {"problem": "{problem}", "n": "{n:,}", "m": "{m:,}", "tol": "{tol:error}", "status": "`{status}`"}
        | {"method": "`{method}`", "rank": "{rank}", "iterations": "{iterations:,}"}
        | _TIME
        | _PEAK
    ),
    "changes": Table(
        {"file": "{file}", "change": "{change}", "start": "{start}", "status": "`{status}`", "rank": "{rank}"}
        | {"iterations": "{iterations}", "making it": "{make_seconds:time}", "solving it": "{solve_seconds:time}"}
    ),
    "paper": Table(
        {"problem": "{problem}", "n": "{n:,}", "method": "`{method}`", "rank": "{rank}", "iterations": "{iterations:,}"}
        | {"gap": "{gap:error}", "infeasibility": "{infeasibility:error}"}
        | _TIME
    ),
}


def markdown(name: str, rows: list[Row]) -> str:
    table = TABLES[name]
    cells = [
        [column(row) if callable(column) else _fill(column, row) for column in table.columns.values()]
        for row in table.regroup(rows)
    ]
    head, *body = (
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in [table.columns, *cells]
    )
    return "\n".join([head, "|---" * len(table.columns) + "|", *body])
