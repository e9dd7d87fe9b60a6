"""Which column of a study's table plays which role.

Allele1 is the effect allele in METAL's tables and the other one in SAIGE's. So alleles are taken only from a name that
says which they are, from a layout that is recognised as a whole, or from the user.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import normalised

ALLELES = ("effect_allele", "other_allele")
_OTHER_NAMES = {
    "chromosome": ("chr", "chrom"),
    "base_pair_location": ("pos", "position", "bp", "genpos"),
    "effect_allele": ("ea",),
    "other_allele": ("non_effect_allele", "nea"),
    "id": ("rsid", "variant_id", "snpid", "snp", "markerid", "marker_id", "markername", "marker_name", "marker"),
    "beta": ("effect",),
    "odds_ratio": ("or",),
    "hazard_ratio": (),
    "standard_error": ("se", "stderr", "log(or)_se"),
    "p_value": ("p", "pval", "p_val", "pvalue"),
    "neg_log_10_p_value": ("log10p", "log10_p", "neg_log10_p"),
    "effect_allele_frequency": ("eaf", "effect_allele_freq", "freq_effect"),
    "n": ("obs_ct",),
    "n_cases": ("n_case", "case_ct", "n_event"),
    "n_controls": ("n_ctrl", "ctrl_ct", "n_censor"),
    "info": ("imputationinfo", "mach_r2", "rsq", "r2hat"),
    "z": ("zscore",),
    **dict.fromkeys(("statistic", "score_variance", "trait", "strand", "status"), ()),
    **dict.fromkeys(("response_id", "grna_target", "n_trt", "fold_change", "se_fold_change"), ()),
    **dict.fromkeys(("pair_type", "q_value", "cell_p_value", "replicate_correlation"), ()),
}
ROLES = tuple(_OTHER_NAMES)
KNOWN_HEADINGS = frozenset(ROLES).union(*_OTHER_NAMES.values())


class _Layout(NamedTuple):
    tool: str
    signature: tuple[str, ...]
    columns: dict[str, str]
    """By role. Those outside the signature may be absent."""


def _layout(tool: str, signature: str, effect: str, other: str, frequency: str, **more: str) -> _Layout:
    columns = {"effect_allele": effect, "other_allele": other, "effect_allele_frequency": frequency, **more}
    return _Layout(tool, (effect, other, *signature.split()), columns)


_LAYOUTS = (
    _layout("SAIGE", "af_allele2", "allele2", "allele1", "af_allele2", statistic="tstat", score_variance="var"),
    _layout("REGENIE", "genpos", "allele1", "allele0", "a1freq", test="test"),
    _layout("plink2", "alt obs_ct", "a1", "ref", "a1_freq", alt="alt", test="test", linear="t_stat"),
    _layout("METAL", "markername direction", "allele1", "allele2", "freq1", n="weight"),
    _layout("MERLIN", "freq1 effect", "al1", "al2", "freq1"),
)


class Columns(NamedTuple):
    tool: str | None
    by_role: dict[str, str]
    """The table's own headings."""
    used: frozenset[str]
    """The keys of the user's mapping that applied."""


def check_roles(given: Mapping[str, str]) -> None:
    if unknown := [key for key in given if key.rpartition(":")[2] not in ROLES]:
        raise InputError(f"columns has no role {unknown[0]!r}; the roles are {_checks.some(ROLES, 30)}.")


def find_columns(headings: Sequence[str], given: Mapping[str, str], number: int, name: str) -> Columns:
    """A key of `given` is a role, for every study that has that column; or NUMBER:role, for one study."""
    heading_of = {normalised(heading): heading for heading in reversed(headings)}
    by_role = {}
    for role, others in _OTHER_NAMES.items():
        if found := [heading_of[alias] for alias in (role, *others) if alias in heading_of]:
            by_role[role] = found[0]
    layout = next((layout for layout in _LAYOUTS if heading_of.keys() >= set(layout.signature)), None)
    if layout:
        by_role |= {role: heading_of[alias] for role, alias in layout.columns.items() if alias in heading_of}
    used = set()
    for key, column in sorted(given.items(), key=lambda item: ":" in item[0]):
        study, _, role = key.rpartition(":")
        if study not in ("", str(number)) or not (heading := heading_of.get(normalised(column))):
            continue
        if layout and not study and role in ALLELES and heading != by_role[role]:
            raise InputError(
                f"{name} is a table of {layout.tool}, whose {role} is {by_role[role]!r}, and not {column!r}. "
                f"To name another study's column, put its number first, as in 2:{role}={column}."
            )
        by_role = {other: taken for other, taken in by_role.items() if taken != heading} | {role: heading}
        if role == "p_value":
            by_role.pop("neg_log_10_p_value", None)
        used.add(key)
    return Columns(layout.tool if layout else None, by_role, frozenset(used))
