"""Gathers pytest-benchmark's entries into rows, each of which has us beside our peers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

OURS = "qt"

# The least ratio that we aim for, against the row's first peer or against each named peer.
Target = float | dict[str, float] | None


@dataclass
class Row:
    suite: str  # the file that measured it, less its test_ and .py
    unit: str
    target: Target
    figures: dict[str, float] = field(default_factory=dict)

    def ratios(self) -> dict[str, float]:
        """How many times better we are than each peer. Less is better, except in "times"."""
        if not (ours := self.figures.get(OURS)):
            return {}
        return {
            peer: ours / theirs if self.unit == "times" else theirs / ours
            for peer, theirs in self.figures.items()
            if peer != OURS
        }

    def target_against(self, peer: str) -> float | None:
        if isinstance(self.target, dict):
            return self.target.get(peer)
        return self.target if peer == next(iter(self.ratios())) else None


def gather(entries: Iterable[dict[str, Any]]) -> dict[str, Row]:
    """A side's time is that of its best round. Its other figures are in `extra_info`."""
    rows: dict[str, Row] = {}
    for entry in entries:
        suite = Path(entry["fullname"].partition("::")[0]).stem.removeprefix("test_")
        info = entry["extra_info"]
        time = {"row": entry["group"], "value": entry["stats"]["min"] * 1e9, "unit": "ns"} | info
        for figure in [time] * ("who" in info) + info.get("figures", []):
            row = rows.setdefault(figure["row"], Row(suite, figure["unit"], figure["target"]))
            row.figures[figure["who"]] = figure["value"]
    return rows


def number(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def amount(value: float, unit: str) -> str:
    for larger in ["µs", "ms"] if unit == "ns" else []:
        if value >= 10_000:
            value, unit = value / 1000, larger
    return f"{number(value)} {unit}"


def describe_peers(row: Row, *, targets: bool) -> str:
    def describe(peer: str, ratio: float) -> str:
        verdict = ""
        if targets and (target := row.target_against(peer)):
            verdict = f", target {target:.3g}x {'met' if ratio >= target else 'MISSED'}"
        return f"{peer} {amount(row.figures[peer], row.unit)} ({number(ratio)}x{verdict})"

    return "; ".join(describe(peer, ratio) for peer, ratio in row.ratios().items())
