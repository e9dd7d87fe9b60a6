"""The layouts of summary statistics, and which column of a study's table plays which role.

A heading alone says little: Allele1 is the effect allele in METAL's tables and the other one in SAIGE's, and Effect is
a slope in METAL's and an odds ratio in REGENIE's. So a table is first recognised as a whole. In any other table, only
headings that say what they hold are taken. In every table but our own, `agreement` then checks the numbers.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import normalised
from pyspacrt.meta import gwas_vcf, tools
from pyspacrt.meta.rows import Rows

ALLELES = ("effect_allele", "other_allele")
EFFECTS = ("beta", "odds_ratio", "hazard_ratio")
_OTHER_NAMES: dict[str, tuple[str, ...]] = {
    "chromosome": ("chr", "chrom"),
    "base_pair_location": ("pos", "position", "bp", "genpos"),
    "effect_allele": ("ea",),
    "other_allele": ("non_effect_allele", "nea"),
    "id": ("rsid", "variant_id", "snpid", "snp", "markerid", "marker_id", "markername", "marker_name", "marker"),
    "beta": ("effect",),
    "odds_ratio": ("or",),
    "hazard_ratio": (),
    "standard_error": ("se", "stderr", "log(or)_se", "sebeta"),
    "ci_lower": ("l95",),
    "ci_upper": ("u95",),
    "p_value": ("p", "pval", "p_val", "pvalue"),
    "neg_log_10_p_value": ("log10p", "log10_p", "neg_log10_p", "mlogp"),
    "effect_allele_frequency": ("eaf", "effect_allele_freq", "freq_effect"),
    "n": ("obs_ct",),
    "n_cases": ("n_case", "case_ct", "n_event"),
    "n_controls": ("n_ctrl", "ctrl_ct", "n_censor"),
    "info": ("imputationinfo", "mach_r2", "rsq", "r2hat"),
    "z": ("zscore",),
    "statistic": (),
    "score_variance": (),
    "trait": (),
    "strand": (),
    "status": (),
    "minor_allele_count": (),
    # Those of screens.
    "response_id": (),
    "grna_target": (),
    "n_trt": (),
    "fold_change": (),
    "se_fold_change": (),
    "pair_type": (),
    "q_value": (),
    "cell_p_value": (),
    "replicate_correlation": (),
    "best_guide": (),
}
"""Every role that a column can have, with the headings that mean it in any table, beside the role's name."""
ROLES = tuple(_OTHER_NAMES)


class Layout(NamedTuple):
    """The table that one tool writes. Headings are in their `normalised` form, and are separated by spaces."""

    name: str
    signature: str
    """A table that has all of these has this layout."""
    columns: Mapping[str, str] = {}
    """For each role, its headings, of which the first that is present counts. Other roles have their usual names."""
    prepare: Callable[[Rows], Iterator[Rows]] = tools.as_they_are
    """Drops the rows that are no tests, derives further roles, and yields the rows once for each trait."""
    binary_if: str | None = None
    """The trait is binary only if the table has one of these headings. None if a table does not show that."""
    is_from_one_tool: bool = True
    """If not, anyone may have filled its columns."""


def _alleles(effect: str, other: str, frequency: str) -> dict[str, str]:
    """The headings of the two alleles and of the effect allele's frequency, by role."""
    return {"effect_allele": effect, "other_allele": other, "effect_allele_frequency": frequency}


LAYOUTS = (
    Layout("pyspacrt", "status tail statistic effect_allele other_allele", binary_if=""),
    Layout(
        "GWAS-VCF",
        "chrom pos id ref alt qual filter info format",
        _alleles("alt", "ref", "") | {"details": "info", "filter": "filter", "format": "format"},
        gwas_vcf.by_trait,
    ),
    Layout(
        "SAIGE",
        "allele1 allele2 af_allele2",
        _alleles("allele2", "allele1", "af_allele2") | {"statistic": "tstat", "score_variance": "var"},
        tools.saige,
        binary_if="n_case n_cases n_event af_case af_cases p_value_na",
    ),
    Layout(
        "BOLT-LMM",
        "snp chr bp allele1 allele0 a1freq",
        _alleles("allele1", "allele0", "a1freq")
        | {"base_pair_location": "bp", "genetic_position": "genpos", "p_value": "p_bolt_lmm p_bolt_lmm_inf p_linreg"},
        binary_if="",
    ),
    Layout(
        "REGENIE",
        "genpos allele0 allele1",
        _alleles("allele1", "allele0", "a1freq") | {"test": "test"},
        tools.regenie,
    ),
    Layout(
        "REGENIE --htp",
        "name ref alt model effect lci_effect uci_effect",
        _alleles("alt", "ref", "aaf")
        | {"id": "name", "test": "model", "details": "info", "n_cases": "num_cases", "n_controls": "num_controls"}
        | {"effect": "effect", "ci_lower": "lci_effect", "ci_upper": "uci_effect"},
        tools.regenie_htp,
        binary_if="",
    ),
    Layout(
        "plink2",
        "a1 obs_ct",
        _alleles("a1", "omitted ax ref", "a1_freq") | {"alt": "alt", "test": "test"},
        tools.plink2,
        binary_if="or z_stat firth?",
    ),
    Layout(
        "METAL",
        "markername allele1 allele2 direction",
        _alleles("allele1", "allele2", "freq1") | {"n": "n weight totalsamplesize", "log_10_p_value": "log(p)"},
        tools.metal,
    ),
    Layout("MERLIN", "al1 al2 freq1 effect", _alleles("al1", "al2", "freq1")),
    Layout(
        "FinnGen",
        "chrom pos ref alt beta sebeta",
        _alleles("alt", "ref", "af_alt af") | {"id": "rsids rsid"},
        tools.finngen,
        binary_if="af_alt_cases maf_cases",
    ),
    Layout(
        "fastGWA",
        "chr snp pos a1 a2 af1",
        _alleles("a1", "a2", "af1") | {"statistic": "t", "score_error": "se_t", "converged": "converge"},
        tools.fastgwa,
        binary_if="p_nospa",
    ),
    Layout(
        "GEMMA",
        "chr rs ps allele1 allele0 af",
        _alleles("allele1", "allele0", "af")
        | {"id": "rs", "base_pair_location": "ps", "n": "n_obs n", "p_value": "p_wald p_score p_lrt"},
        tools.gemma,
        binary_if="",
    ),
    Layout(
        "GWAS-SSF",
        "chromosome base_pair_location effect_allele other_allele",
        prepare=tools.gwas_ssf,
        is_from_one_tool=False,
    ),
    Layout("pairs of a screen", "response_id grna_target"),
)
"""A table has the first of these whose signature it matches."""
ANY_OTHER = Layout("no known layout", "", prepare=tools.any_other, is_from_one_tool=False)
KNOWN_HEADINGS = frozenset(ROLES).union(*_OTHER_NAMES.values(), *(layout.signature.split() for layout in LAYOUTS))
"""These tell a file's header from the lines above it."""


class Columns(NamedTuple):
    """What the headings of one table say."""

    layout: Layout
    by_role: dict[str, str]
    """Each role's heading, as the table spells it."""
    used: frozenset[str]
    """The keys of the user's mapping that applied."""
    may_be_binary: bool


def check_roles(given: Mapping[str, str]) -> None:
    """Refuse a key of the user's mapping that is not a role, or NUMBER:role."""
    for key in given:
        _, _, role = key.rpartition(":")
        if role not in ROLES:
            raise InputError(f"columns has no role {key!r}; the roles are {_checks.some(ROLES, 30)}.")


def find_columns(headings: Sequence[str], given: Mapping[str, str], number: int, name: str) -> Columns:
    """Recognise a table by its `headings`, and give its columns their roles. `number` and `name` are the study's.

    The user's mapping `given` has the last word. Its key is a role, for every study that has that column; or
    NUMBER:role, for one study.
    """
    # Of several headings with one normalised form, the first counts.
    heading_of = {normalised(heading): heading for heading in reversed(headings)}
    layout = _recognised(heading_of)
    by_role = _default_roles(layout, heading_of)

    used = set()
    # The keys for one study come last, so that they override those for all.
    for key in sorted(given, key=lambda key: ":" in key):
        study, _, role = key.rpartition(":")
        column = given[key]
        heading = heading_of.get(normalised(column))
        if study not in ("", str(number)) or not heading:
            continue
        # A key for all studies must not reverse the alleles of a table whose layout is known.
        changes_an_allele = role in ALLELES and heading != by_role.get(role, heading)
        if layout.is_from_one_tool and not study and changes_an_allele:
            raise InputError(
                f"{name} is a table of {layout.name}, whose {role} is {by_role[role]!r}, and not {column!r}. "
                f"To name another study's column, put its number first, as in 2:{role}={column}."
            )
        by_role = _with_role(by_role, role, heading)
        used.add(key)

    for heading in by_role.values():
        if headings.count(heading) > 1:
            raise InputError(f"{name} has several columns named {heading!r}; rename all but one.")
    may_be_binary = layout.binary_if is None or any(sign in heading_of for sign in layout.binary_if.split())
    return Columns(layout, by_role, frozenset(used), may_be_binary)


def _recognised(heading_of: Mapping[str, str]) -> Layout:
    """The layout of a table. Here and below, `heading_of` leads from each normalised heading to the table's."""
    for layout in LAYOUTS:
        if all(heading in heading_of for heading in layout.signature.split()):
            return layout
    return ANY_OTHER


def _default_roles(layout: Layout, heading_of: Mapping[str, str]) -> dict[str, str]:
    """Each role's heading: the one that the layout names, or else a usual one that the layout has not claimed."""
    layout_names = {role: names.split() for role, names in layout.columns.items()}
    by_layout = _first_present(layout_names, heading_of)
    claimed = set(by_layout.values())
    unclaimed = {key: heading for key, heading in heading_of.items() if heading not in claimed}
    usual_names = {role: (role, *others) for role, others in _OTHER_NAMES.items()}
    return _first_present(usual_names, unclaimed) | by_layout


def _with_role(by_role: Mapping[str, str], role: str, heading: str) -> dict[str, str]:
    """Give a column the role that the user names. It loses its other roles, and replaces columns that say the same."""
    rivals: tuple[str, ...] = ()
    if role in EFFECTS:
        rivals = EFFECTS
    elif role == "p_value":
        rivals = ("neg_log_10_p_value",)
    kept = {other: taken for other, taken in by_role.items() if taken != heading and other not in rivals}
    return kept | {role: heading}


def _first_present(names: Mapping[str, Sequence[str]], heading_of: Mapping[str, str]) -> dict[str, str]:
    """For each role, the heading of the first of its `names` that the table has. A role without any is left out."""
    by_role = {}
    for role, spellings in names.items():
        for spelling in spellings:
            if spelling in heading_of:
                by_role[role] = heading_of[spelling]
                break
    return by_role
