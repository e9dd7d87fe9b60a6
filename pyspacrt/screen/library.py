"""The guide library, and the sets of its guides that are tested."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.tables.table import Table, normalised
from pyspacrt.screen.columns import Columns

_NON_TARGETING = ("non_targeting", "nontargeting", "nt", "ntc")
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


def guides_from(ids: Any, targets: Any, non_targeting: str | None, where: object, more: Any = None) -> Guides:
    """`more` has further columns for the rows: `is_control`, and those of a position."""
    links = pd.DataFrame(
        {"id": np.asarray(ids, dtype=object), "target": np.asarray(targets, dtype=object), **(more or {})}
    )
    labels = (normalised(non_targeting),) if non_targeting else _NON_TARGETING
    is_named = links["target"].isin([own for own in links["target"].unique() if normalised(own) in labels])
    if non_targeting and not is_named.any():
        known = _checks.some(links["target"].value_counts().index)
        raise InputError(
            f"No guide in {where} has the target {non_targeting!r} that --non-targeting names. "
            f"Its commonest are {known}."
        )
    links["is_control"] = is_named | links.get("is_control", False)
    links["guide"], names = pd.factorize(links["id"])
    kinds = links.groupby("guide")["is_control"].agg(["min", "max"])
    if (mixed := (kinds["min"] != kinds["max"]).to_numpy()).any():
        raise InputError(
            f"In {where}, {_checks.some(names[mixed])} is both non-targeting and has a target; keep one row."
        )
    links = links[~links.duplicated(["guide", "target"]) & ~(links["is_control"] & links.duplicated("guide"))]
    return Guides(np.asarray(names, dtype=object), kinds["max"].to_numpy(dtype=bool), links.reset_index(drop=True))


def read_guides(source: TableSource, columns: Columns, non_targeting: str | None, with_positions: bool) -> Guides:
    """The IGVF consortium's column `targeting` also marks control guides, whose target may then be empty."""
    table = columns.open(source, "guides", "grna_id", "grna_target")
    guide = columns.find(table, "grna_id") or table.row_names or columns.require(table, "grna_id")
    target = columns.require(table, "grna_target", "gene")
    targeting = table.find("targeting")
    frame = table.read([guide], optional=[target, targeting]) if targeting else table.read([guide, target])
    more = _positions(table, columns) if with_positions else {}
    if targeting:
        more["is_control"] = frame[targeting].str.casefold().isin(_FALSE).to_numpy()
        frame[target] = frame[target].mask(more["is_control"] & frame[target].isin(["", "NA"]), "non-targeting")
        if (blank := frame[target] == "").any():
            raise InputError(
                f"{table.path}, column {target!r} is empty on line {blank.idxmax()}, for a targeting guide."
            )
    return guides_from(frame[guide], frame[target], non_targeting, table.path, more)


def _positions(table: Table, columns: Columns) -> dict[str, np.ndarray]:
    chromosome = columns.require(table, "chr")
    start = columns.require(table, "start")
    end = columns.find(table, "end") or start
    frame = table.read(values=[start, end], optional=[chromosome])
    if not all(pd.api.types.is_numeric_dtype(frame[name]) for name in (start, end)):
        raise InputError(f"In {table.path}, {start!r} and {end!r} must be base-pair positions.")
    # A negative position is the IGVF's code for none.
    places = frame[[start, end]].astype(float).where(lambda own: own >= 0).to_numpy()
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
        unit = np.r_[self.of_link[tested], *([self.count + k] * len(own) for k, own in enumerate(self._groups))]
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
