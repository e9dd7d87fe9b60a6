"""A screen report's sections on targets, groups and interactions."""

import pandas as pd

from pyspacrt.report import page, plots
from pyspacrt.report.runs import top_table
from pyspacrt.report.target_picker import TARGET_EFFECTS

_MOST_TARGETS, _MOST_ROWS = 3000, 200
_OUTCOME = ["p_value", "neg_log_10_p_value", "q_value", "significant", "status"]
COLUMNS_READ = {
    "group_results": ["response_id", "grna_target", "group", "n_trt", "fold_change", *_OUTCOME],
    "group_differences": ["response_id", "grna_target", "group", "common_fold_change", "fold_change", *_OUTCOME],
}
COLUMNS_READ |= dict.fromkeys(("group_calibration", "group_difference_calibration"), ["response_id", *_OUTCOME])
ROWS_SAMPLED = {"group_results": 1, "group_differences": 10_000, "interactions": 10_000}
"""Of the weaker rows, which only QQ plots show. More would take the report past a small memory budget."""
_TARGET_HEADINGS = {
    "grna_target": "target",
    "n_trt": "cells",
    "own_fold_change": "its own gene's fold change",
    **TARGET_EFFECTS,
    "response_id": "top gene",
    "p_value": "p-value",
    "q_value": "q-value",
    "broad_p_value": "p-value for many weak effects",
}


def targets_section(targets: pd.DataFrame, results: pd.DataFrame) -> list[str]:
    """In `targets`, `response_id` names the top gene. `results` has all the rows of the strongest targets."""
    real = targets[~targets["is_control"]]
    body = [
        page.heading("Targets"),
        page.paragraph(
            "Does a target change anything? Its p-value counts one strong gene, or many weak ones. Its effect size is "
            "the root mean square of its true log2 fold changes, which does not grow with its cells as its hits do."
        ),
        page.scrolling(
            top_table(real, [name for name in _TARGET_HEADINGS if name in real], _MOST_TARGETS, _TARGET_HEADINGS)
        ),
    ]
    if len(empty := real["grna_target"][real["status"] == "empty"]):
        body.append(page.paragraph(f"Targets without cells: {', '.join(empty[:_MOST_TARGETS])}."))
    if results["significant"].any():
        legend = "Targets with like effects are drawn together. A dot marks a hit; red is up, and blue is down."
        body += [page.paragraph(legend), page.figure(plots.heatmap(results), "Heatmap of targets by their top genes")]
    return body


def groups_section(
    within: pd.DataFrame, differences: pd.DataFrame, by_group: pd.DataFrame, moved: list[str]
) -> list[str]:
    """`within` and `differences` are digests' rows, and `moved` are the targets that change the groups' shares."""
    is_control = differences["q_value"].isna()
    ax = plots.qq(differences[~is_control], label="targets")
    plots.qq(differences[is_control], ax, label="control guides")
    headings = {"response_id": "gene", "grna_target": "target", "n_trt": "cells", "fold_change": "fold change"}
    headings |= {"p_value": "p-value", "q_value": "q-value"}
    columns = ["response_id", "grna_target", "common_fold_change", "group", "fold_change", "p_value", "q_value"]
    standing_out = {
        "common_fold_change": "fold change overall",
        "group": "group that stands out",
        "fold_change": "fold change there",
    }
    body = [page.heading("Groups"), page.table(by_group)]
    if moved:
        body.append(
            page.paragraph(f"These targets change the groups' shares of cells: {', '.join(moved)}.", warning=True)
        )
    return body + [
        page.heading("Does an effect differ between the groups?", 3),
        page.figure(ax, "QQ plot of the differences between groups"),
        page.scrolling(top_table(differences[~is_control], columns, _MOST_ROWS, headings | standing_out)),
        page.heading("Top hits within groups", 3),
        page.scrolling(top_table(within[within["q_value"].notna()], ["group", *headings], _MOST_ROWS, headings)),
    ]


def guides_section(guides: pd.DataFrame) -> list[str]:
    """The guides that look dead, or disagree with their target's others."""
    headings = {
        "grna_target": "target",
        "grna_id": "guide",
        "n_trt": "cells",
        "own_fold_change": "own gene's fold change",
        "n_significant": "top hits that it shows",
        "relative_effect": "strength, of the best guide's",
        "agrees": "agrees",
        "looks_dead": "looks dead",
    }
    doubtful = guides[guides["looks_dead"] | (guides["agrees"] == "no")]
    body = [page.heading("Guides"), page.paragraph(guides_line(guides))]
    if len(doubtful):
        body.append(page.scrolling(page.table(doubtful.head(_MOST_ROWS)[list(headings)].rename(columns=headings))))
    return body


def guides_line(guides: pd.DataFrame) -> str:
    real = guides[~guides["is_control"]]
    n_dead = real["grna_id"][real["looks_dead"]].nunique()
    n_judged = real["grna_id"][real["looks_dead"] | (real["agrees"] != "unknown")].nunique()
    n_empty = real["grna_id"][real["n_trt"] == 0].nunique()
    line = f"Guides: {n_dead:,} of {real['grna_id'].nunique():,} look dead ({n_judged:,} could be judged)"
    return f"{line}; {n_empty:,} without cells." if n_empty else f"{line}."


def shares_section(rows: pd.DataFrame) -> list[str]:
    headings = {
        "grna_target": "target",
        "n_trt": "cells",
        "share": "its cells' share",
        "control_share": "the controls'",
        "odds_ratio": "odds ratio",
        "p_value": "p-value",
        "q_value": "q-value",
    }
    is_control = rows["q_value"].isna()
    ax = plots.qq(rows[~is_control], label="targets")
    plots.qq(rows[is_control], ax, label="control guides")
    return [
        page.heading("Does a target move cells between the groups?", 3),
        page.figure(ax, "QQ plot of the groups' shares"),
        page.scrolling(top_table(rows[~is_control], ["group", *headings], _MOST_ROWS, headings)),
    ]


def interactions_section(rows: pd.DataFrame) -> list[str]:
    headings = {
        "response_id": "gene",
        "target_a": "A",
        "target_b": "B",
        "n_both": "cells with both",
        "fold_change_a": "fold change with A",
        "fold_change_b": "with B",
        "fold_change_both": "with both",
        "fold_change": "both over the product",
        "p_value": "p-value",
        "q_value": "q-value",
    }
    return [
        page.heading("Interactions"),
        page.paragraph("Without an interaction, two targets' joint fold change is the product of their single ones."),
        page.figure(plots.qq(rows), "QQ plot of the interactions"),
        page.scrolling(top_table(rows, list(headings), _MOST_ROWS, headings)),
    ]
