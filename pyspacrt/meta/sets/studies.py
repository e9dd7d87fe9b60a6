"""Which meta-analysis of sets some studies allow, if they are of sets at all."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.io.results.score_file import SCORES
from pyspacrt.io.text import existing
from pyspacrt.meta.inputs import open_source, require_other_folder
from pyspacrt.meta.sets.cohorts import ScoredCohorts
from pyspacrt.meta.sets.p_values import KNOWN_HEADINGS, GenePValues, is_by_gene
from pyspacrt.options.declare import declared
from pyspacrt.options.meta import MetaOptions
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.stored import RunInFolder
from pyspacrt.sets.settings import SHARED_OPTIONS

_FOR_SCORES = (*SHARED_OPTIONS, "masks", "frequencies", "list_variants", "leave_one_out")
_NOT_FOR_SETS = ("cases", "controls", "random_effects", "alternative", "fdr")


def opened_sets(studies: Sequence[Any], options: MetaOptions) -> ScoredCohorts | GenePValues | None:
    """None if the studies are of variants or of pairs. Options that would be ignored are refused."""
    if len(studies) < 2:
        raise InputError("A meta-analysis needs a list of at least two studies.")
    files = [_score_file(study) for study in studies]
    paths = [path for path in files if path]
    require_other_folder([path.parent for path in paths], options.out)
    if len(paths) == len(studies) and not options.by_gene:
        _refuse(options, (*_NOT_FOR_SETS, "columns"), "a meta-analysis of sets' scores")
        if options.tail not in ("checked", "saddlepoint", "normal"):
            raise InputError(f"Sets' scores have no tail {options.tail!r}; leave it out, or give normal.")
        names = [
            str(study if isinstance(study, str | Path) else path.parent)
            for study, path in zip(studies, paths, strict=True)
        ]
        return ScoredCohorts(paths, names, options)

    if alone := [study for study in studies if _is_score_file(study)]:
        raise InputError(f"{alone[0]} holds scores, but not every study has some. Give its run's folder in its place.")
    with warnings.catch_warnings(action="ignore"):  # Whoever reads the studies gives their warnings.
        sources = [open_source(study, number, KNOWN_HEADINGS) for number, study in enumerate(studies, 1)]
    are_by_gene = (is_by_gene(source, number, options.columns or {}) for number, source in enumerate(sources, 1))
    if not (options.by_gene or any(are_by_gene)):
        _refuse(options, _FOR_SCORES, "these studies. It is for runs of set tests that saved their scores")
        return None

    lacking = [source.name for source, file in zip(sources, files, strict=True) if not file]
    reason = f", since {lacking[0]} has no scores" if lacking else ""
    _refuse(options, (*_FOR_SCORES, *_NOT_FOR_SETS, "tail"), f"a meta-analysis of genes' p-values, as this is{reason}")
    require_other_folder([source.folder for source in sources if source.folder], options.out)
    return GenePValues(sources, options)


def _is_score_file(study: Any) -> bool:
    return isinstance(study, str | Path) and Path(study).suffix == ".npz"


def _score_file(study: Any) -> Path | None:
    """The study's file of scores, if it is one, or is a finished run that saved one."""
    if _is_score_file(study):
        return existing(study)
    folder = None
    if isinstance(study, str | Path) and existing(study).is_dir():
        folder = RunFolder(study)
    elif isinstance(run := getattr(study, "_run", None), RunInFolder):
        folder = run.folder
    if folder and folder.manifest and SCORES in folder.outputs:
        return existing(folder.path / SCORES)
    return None


def _refuse(options: MetaOptions, names: Sequence[str], what: str) -> None:
    for entry in declared(options):
        value = getattr(options, entry.name)
        is_given = value is not None if entry.default is None else value != entry.default
        if entry.name in names and is_given:
            raise InputError(f"{entry.name} does not apply to {what}.")
