"""Draw the manual's tables and charts from the records in docs/records.

    python scripts/publish_benchmarks.py

In a page, the text between `<!-- table NAME: RECORD ... -->` and `<!-- end -->` becomes that table of tables.py. With
`commands` in the place of `table NAME`, it becomes the commands that made the records.
"""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import tables

DOCS = Path(__file__).parent.parent / "docs"
PAGES = (DOCS / "benchmarks.md", DOCS / "instances.md")
#: Colours that stay apart for colour-blind readers.
_COLOURS = {"streamsdp": "#0072b2", "LoRADS": "#d55e00", "SCS": "#009e73", "CSDP": "#cc79a7"}


def load(name: str) -> dict[str, Any]:
    return dict(json.loads((DOCS / "records" / f"{name}.json").read_text()))


def _shell(command: str) -> str:
    return " \\\n    ".join(textwrap.wrap(command, 112, break_on_hyphens=False, break_long_words=False))


def published(page: str) -> str:
    def drawn(found: re.Match) -> str:
        records = [load(name) for name in found["records"].split()]
        if found["table"]:
            body = tables.markdown(found["table"], [row for record in records for row in record["rows"]])
        else:
            body = "\n".join(["```sh", *(_shell(record["command"]) for record in records), "```"])
        return f"{found['start']}\n\n{body}\n\n<!-- end -->"

    start = r"(?P<start><!-- (?:table (?P<table>\S+)|commands): (?P<records>[^>]*) -->)"
    return re.sub(start + r".*?<!-- end -->", drawn, page, flags=re.DOTALL)


def draw_profile(rows: list[dict[str, Any]], path: Path) -> None:
    """Dolan and More's performance profile, and beside it the same runs by their absolute time."""
    from matplotlib.figure import Figure

    figure = Figure((8.6, 3.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    compared = [row["runs"] for row in rows if row["runs"]]
    names = list(compared[0])
    times = np.array(
        [[np.nan if runs[name]["failure"] else runs[name]["seconds"] for runs in compared] for name in names]
    )
    ratios = times / np.fmin.reduce(times)
    ranges = (1, 1.5 * np.nanmax(ratios)), (np.nanmin(times), rows[0]["limit"])
    labels = "time over that of the fastest solver", "seconds"
    for panel, values, (first, last), label in zip(panels, (ratios, times), ranges, labels, strict=True):
        for name, own in zip(names, values, strict=True):
            solved = np.sort(own[~np.isnan(own)])
            counts = [*range(len(solved) + 1), len(solved)]
            panel.step([first, *solved, last], counts, where="post", color=_COLOURS[name], label=name, linewidth=2)
        panel.set(xscale="log", xlim=(first, last), ylim=(0, len(compared)), xlabel=label)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"instances solved, of {len(compared)}")
    panels[1].legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=100)


def main() -> None:
    for page in PAGES:
        page.write_text(published(page.read_text()))
    draw_profile(load("all")["rows"], DOCS / "figures" / "profile.png")


if __name__ == "__main__":
    main()
