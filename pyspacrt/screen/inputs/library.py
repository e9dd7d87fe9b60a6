"""The guide library, and the sets of its guides that are tested."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.counts.matrix import GUIDE
from pyspacrt.io.tables.table import Table, normalised
from pyspacrt.screen.inputs.columns import Columns

_CONTROL = re.compile(
    r"(?:s?g|s?grna)?"
    r"(?P<kind>nontarget(?:ing)?|notarget|nosite|ntc?|neg(?:ative)?|scr(?:ambled?)?|safe(?:harbou?r|targeting))?"
    r"(?P<control>control|ctrl)?(?:s?g|s?grna|guide)?(?:(?:for)?(?:human|mouse))?\d*"
)
"""For labels in lower case, without their marks."""
_ALSO_GENES = ("CTRL", "Ctrl", "NT3", "NT4", "NT5", "Scr", "SCR")
"""These, and the names of measured genes, are controls only in a library that has no other."""
_ONLY_GENE = re.compile(r"(?i)scrg1(?!\d)")
"""The official symbol of human and mouse that reads as a control, and that nobody uses for one."""
_FALSE = ("false", "f", "0", "no")


@dataclass(frozen=True)
class Guides:
    ids: np.ndarray
    is_control: np.ndarray
    links: pd.DataFrame
    """A row for each guide and each of its targets: `guide` (its place in `ids`), `target`, and perhaps a position."""

    @cached_property
    def by_perturbation(self) -> sparse.csc_array:
        """Guides x targets, with all the non-targeting guides as one last target."""
        guide = self.links["guide"].to_numpy()
        target = pd.factorize(self.links["target"].mask(self.is_control[guide]))[0]
        count = target.max() + 2
        return indicator(guide, target % count, (self.ids.size, count))


@dataclass(frozen=True)
class ControlLabels:
    """Which targets stand for control guides: those `named`, or else the usual ones."""

    named: Sequence[str] = ()
    usual: tuple[str, ...] | None = None
    """Normalised labels, in place of the rule of `is_usual_control`."""
    genes: frozenset[str] = frozenset()
    """The symbols of those that were measured."""

    def among(self, labels: Iterable[str], where: object) -> list[str]:
        """The labels come with the commonest first."""
        labels = list(labels)
        if not self.named:
            return self._usual(labels)
        present = {normalised(label) for label in labels}
        names = [part for name in self.named for part in ([name] if normalised(name) in present else name.split(","))]
        for name in names:
            if normalised(name) not in present:
                raise InputError(
                    f"No guide in {where} has the target {name!r} that --non-targeting names. "
                    f"Its commonest are {_checks.some(labels)}."
                )
        return [label for label in labels if normalised(label) in set(map(normalised, names))]

    def _usual(self, labels: list[str]) -> list[str]:
        if self.usual is not None:
            return [label for label in labels if normalised(label) in self.usual]
        found = list(filter(is_usual_control, labels))
        sure = [label for label in found if label not in _ALSO_GENES and label not in self.genes]
        if not sure and (measured := [label for label in found if label in self.genes]):
            warnings.warn(
                f"{_checks.some(measured)} was taken for the control guides, though a gene has that name. If it is a "
                "target, name the controls in --non-targeting.",
                stacklevel=2,
            )
        is_series = any(re.fullmatch(r"NT\d+", label) for label in sure)
        return [label for label in found if label in sure or not sure or (is_series and label.startswith("NT"))]


def is_usual_control(label: str) -> bool:
    found = _CONTROL.fullmatch(re.sub(r"[\W_]", "", label.casefold()))
    return bool(found and (found["kind"] or found["control"])) and not _ONLY_GENE.search(label)


def guides_from(ids: Any, targets: Any, controls: ControlLabels, where: object, more: Any = None) -> Guides:
    """`more` has further columns for the rows: `is_control`, and those of a position."""
    links = pd.DataFrame(
        {"id": np.asarray(ids, dtype=object), "target": np.asarray(targets, dtype=object), **(more or {})}
    )
    is_named = links["target"].isin(controls.among(links["target"].value_counts().index, where))
    links["is_control"] = is_named | links.get("is_control", False)
    _checks.warn_of_misspelling(links["target"][~links["is_control"]].unique(), "grna_target")
    links["guide"], names = pd.factorize(links["id"])
    kinds = links.groupby("guide")["is_control"].agg(["min", "max"])
    if (mixed := (kinds["min"] != kinds["max"]).to_numpy()).any():
        raise InputError(
            f"In {where}, {_checks.some(names[mixed])} is both non-targeting and has a target; keep one row."
        )
    links = links[~links.duplicated(["guide", "target"]) & ~(links["is_control"] & links.duplicated("guide"))]
    return Guides(np.asarray(names, dtype=object), kinds["max"].to_numpy(dtype=bool), links.reset_index(drop=True))


def read_guides(source: TableSource, columns: Columns, controls: ControlLabels, with_positions: bool) -> Guides:
    """The IGVF consortium's column `targeting` also marks control guides, whose target may then be empty."""
    table = columns.open(source, "guides", "grna_id", "grna_target")
    guide = columns.find(table, "grna_id") or table.row_names or columns.require(table, "grna_id")
    gene_id = table.find("target_gene_id")
    target = columns.find(table, "grna_target", "gene") or gene_id or columns.require(table, "grna_target")
    targeting, kind = table.find("targeting"), table.find("feature_type")
    if not (targeting or kind):
        frame = table.read([guide, target])
    else:
        frame = table.read([guide], optional=[target, *filter(None, [targeting, kind, gene_id])])
    more = _positions(table, columns) if with_positions else {}
    if targeting:
        more["is_control"] = frame[targeting].str.casefold().isin(_FALSE).to_numpy()
        frame[target] = frame[target].mask(more["is_control"] & frame[target].isin(["", "NA"]), "non-targeting")
    if kind and (is_guide := (frame[kind].map(normalised) == normalised(GUIDE)).to_numpy()).any():
        # Cell Ranger's feature reference also lists antibodies.
        ids = frame[gene_id if gene_id and target == table.find("target_gene_name") else target]
        frame[target] = _cell_ranger_targets(frame[guide], ids, frame[target])
        frame, more = frame[is_guide], {name: values[is_guide] for name, values in more.items()}
    if (blank := frame[target] == "").any():
        raise InputError(f"{table.path}, column {target!r} is empty on line {blank.idxmax()}, for a targeting guide.")
    # In counts without feature types, the guides stand among the genes.
    controls = replace(controls, genes=controls.genes - set(frame[guide]))
    return guides_from(frame[guide], frame[target], controls, table.path, more)


def _cell_ranger_targets(guides: pd.Series, ids: pd.Series, names: pd.Series) -> pd.Series:
    """Its rules go by target_gene_id. That is Non-Targeting for a control, whatever its name. It is Ignore, None or
    empty for a guide without a target gene, which then stands alone."""
    keys = ids.map(normalised)
    is_control, has_no_gene = keys == "non_targeting", keys.isin(["ignore", "none", ""])
    has_gene = ~(is_control | has_no_gene)
    is_shared = names.map(ids[has_gene].groupby(names[has_gene]).nunique()) > 1
    return names.mask(is_control | is_shared | (names == ""), ids).mask(has_no_gene, guides)


def _positions(table: Table, columns: Columns) -> dict[str, np.ndarray]:
    chromosome = columns.require(table, "chr")
    start = columns.require(table, "start")
    end = columns.find(table, "end") or start
    frame = table.read(values=[start, end], optional=[chromosome])
    if not all(pd.api.types.is_numeric_dtype(frame[name]) for name in (start, end)):
        raise InputError(f"In {table.path}, {start!r} and {end!r} must be base-pair positions.")
    # A negative position is the IGVF's code for none.
    places = frame[[start, end]].astype(float).where(lambda positions: positions >= 0).to_numpy()
    names = frame[chromosome].mask(frame[chromosome].isin(["", "NA"])).map(plain_chromosome, na_action="ignore")
    return {"chromosome": names.to_numpy(dtype=object), "start": places[:, 0], "end": places[:, 1]}


class Units:
    """What is tested: each target, or each guide. A non-targeting guide stands alone.

    The first `count` are the library's own. Groups of guides may be added after them.
    """

    def __init__(self, guides: Guides, by: str, without_controls: bool = False) -> None:
        self.guides, links = guides, guides.links
        alone = links["is_control"] | (by == "guide")
        if clash := set(links["id"][alone]) & set(links["target"][~alone]):
            raise InputError(f"{_checks.some(clash)} names both a non-targeting guide and a target; rename one.")
        labels = links["id"].where(alone, links["target"]).mask(links["is_control"] & without_controls)
        self.of_link, names = pd.factorize(labels)
        """For each row of `guides.links`, its unit, or -1."""
        self.names, self.count = list(names), len(names)
        self._groups: list[tuple[int, ...]] = []

    def add_group(self, guides: tuple[int, ...]) -> int:
        self._groups.append(guides)
        self.names.append("&".join(self.guides.ids[list(guides)]))
        return len(self.names) - 1

    def members(self) -> sparse.csc_array:
        """Guides x units."""
        tested = self.of_link >= 0
        guide = np.r_[self.guides.links["guide"][tested], *self._groups].astype(int)
        unit = np.r_[self.of_link[tested], *([self.count + k] * len(group) for k, group in enumerate(self._groups))]
        return indicator(guide, unit.astype(int), (self.guides.ids.size, len(self.names)))

    def labels(self) -> pd.DataFrame:
        """Columns `label` and `unit`. When guides are tested singly, a target stands for each of its guides."""
        label = np.r_[np.array(self.names, dtype=object), self.guides.links["target"]]
        frame = pd.DataFrame({"label": label, "unit": np.r_[np.arange(len(self.names)), self.of_link]})
        return frame[frame["unit"] >= 0].drop_duplicates()


def indicator(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csc_array:
    matrix = sparse.csc_array((np.ones(rows.size, dtype=np.float32), (rows, columns)), shape=shape)
    matrix.data[:] = 1
    return matrix
