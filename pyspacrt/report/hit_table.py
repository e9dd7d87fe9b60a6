"""A screen's strongest pairs, as a table that sorts and filters."""

import math
from html import escape
from importlib import resources

import numpy as np
import pandas as pd

from pyspacrt.report import page
from pyspacrt.report.fold_limits import fold_limits
from pyspacrt.tails.result import format_pvalue

MOST_ROWS = 10_000
_HEADINGS = (
    "gene",
    "target",
    "treated cells",
    "fold change",
    "95% from",
    "to",
    "p-value",
    "q-value",
    "tail",
    "one guide",
)
_CONTROLS = (
    '<p><input id="hit-search" type="search" placeholder="Gene or target" aria-label="Filter by gene or target"> '
    '<label><input id="hit-significant" type="checkbox"> significant only</label> <span id="hit-count"></span></p>'
)


def hit_table(rows: pd.DataFrame, total: int) -> str:
    """`rows` are the strongest first, with a column `lone_guide`."""
    rows = rows[rows["p_value"].notna() & (rows["weight"] == 1)].head(MOST_ROWS)
    lower, upper = fold_limits(rows)
    rows = rows.assign(fold_change_lower=lower.clip(0), fold_change_upper=upper)
    head = "".join(f"<th><button>{name}</button></th>" for name in _HEADINGS)
    script = resources.files(__package__).joinpath("hit_table.js").read_text("utf-8")
    listed = f"The {len(rows):,} strongest of" if len(rows) < total else "All"
    return (
        page.paragraph(f"{listed} {total:,} pairs. Click a heading to sort.")
        + f'{_CONTROLS}<table id="hits"><thead><tr>{head}</tr></thead><tbody>'
        + "".join(map(_row, rows.itertuples()))
        + f'</tbody></table><button id="hit-more" hidden>Show more</button><script type="module">{script}</script>'
    )


def _row(pair: pd.Series) -> str:
    strength = min(pair.neg_log_10_p_value, 1e300)
    cells = (
        _text(pair.response_id),
        _text(pair.grna_target),
        _number(pair.n_trt, f"{pair.n_trt:,}"),
        _number(pair.fold_change),
        _number(pair.fold_change_lower),
        _number(pair.fold_change_upper),
        _number(-strength, format_pvalue(-pair.neg_log_10_p_value * math.log(10))),
        _number(pair.q_value),
        _text(pair.tail),
        _text(pair.lone_guide and f"⚑ {pair.lone_guide}"),
    )
    return ("<tr data-hit>" if pair.significant else "<tr>") + "".join(cells) + "</tr>"


def _text(value: object) -> str:
    return f"<td>{escape(str(value))}</td>"


def _number(value: float, shown: str | None = None) -> str:
    return f'<td data-key="{value:.6g}">{shown or ("" if np.isnan(value) else f"{value:.3g}")}</td>'
