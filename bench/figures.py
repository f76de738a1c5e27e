"""figures.py JSON [JSON...]: writes the tables and the chart of docs/performance.md.

Each file is from pytest-benchmark's --benchmark-json. The first, from `make bench`, fills the table
after each `<!-- suite -->` line of the page. The others, from runs on other interpreters, fill the
one after `<!-- versions -->`, and those of suites that the first lacks.
"""

import json
import re
import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from rows import OURS, Row, amount, describe_peers, gather, number

DOCS = Path(__file__).resolve().parent.parent / "docs"
CHARTED = ("patching", "greenlet", "fibers", "imports", "interfaces", "crowds", "threads")
Rows = dict[str, Row]


def first_ratio(row: Row) -> float:
    return next(iter(row.ratios().values()))


def table(heading: list[str], lines: list[list[str]]) -> str:
    """Leaves out the columns that are empty."""
    columns = [i for i in range(len(heading)) if any(line[i] for line in lines)]
    lines = [heading, ["---"] * len(heading), *lines]
    return "".join("| " + " | ".join(line[i] for i in columns) + " |\n" for line in lines)


def suite_table(rows: Rows, suite: str) -> str:
    lines = [
        [name, amount(row.figures[OURS], row.unit), describe_peers(row, targets=False)]
        for name, row in rows.items()
        if row.suite == suite and not name.startswith("Stack use")  # see docs/stacks.md
    ]
    return table(["Work", "Ours", "Peer (our ratio)"], lines)


def versions_table(runs: dict[str, Rows]) -> str:
    def cell(row: Row | None) -> str:
        return f"{number(first_ratio(row))}x" if row else ""

    names = {
        name: None
        for rows in runs.values()
        for name, row in rows.items()
        if row.ratios() and row.suite != "two_cores"
    }
    lines = [[name, *(cell(rows.get(name)) for rows in runs.values())] for name in names]
    return table(["Ratio to the first peer", *runs], lines)


def draw(rows: Rows, path: Path) -> None:
    ratios = {
        f"{name} ({next(iter(row.ratios()))})": first_ratio(row)
        for name, row in rows.items()
        if row.ratios() and row.suite in CHARTED
    }
    figure = Figure(figsize=(10, 0.8 + 0.22 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    values = list(ratios.values())
    colors = ["#2a78b5" if value >= 1 else "#c8553d" for value in values]
    bars = axes.barh(list(ratios), [value - 1 for value in values], left=1, color=colors)
    axes.bar_label(bars, [f"{number(value)}x" for value in values], padding=3, fontsize=8)
    axes.set(xscale="log", xlabel="times better than the peer in brackets", ylim=(len(values), -1))
    axes.set_xlim(min(values) / 1.8, max(values) * 1.8)
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.tick_params(labelsize=8)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "qt"}):
        figure.savefig(path, metadata={"Creator": None, "Date": None})


def load(path: str) -> tuple[str, Rows]:
    run = json.loads(Path(path).read_text())
    machine = run["machine_info"]
    return machine["python_version"] + machine["python_abiflags"], gather(run["benchmarks"])


def main(paths: list[str]) -> None:
    runs = [load(path) for path in paths]
    others = dict(runs[1:])

    def rows_with(suite: str) -> Rows:
        return next((rows for _, rows in runs if any(r.suite == suite for r in rows.values())), {})

    def fill(match: re.Match[str]) -> str:
        if match[1] == "versions":
            return f"<!-- versions -->\n{versions_table(others)}" if others else match[0]
        if not (found := rows_with(match[1])):
            return match[0]
        return f"<!-- {match[1]} -->\n{suite_table(found, match[1])}"

    page = DOCS / "performance.md"
    page.write_text(re.sub(r"<!-- (\w+) -->\n(?:\|.*\n)*", fill, page.read_text()))
    draw(runs[0][1], DOCS / "performance.svg")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1:])
