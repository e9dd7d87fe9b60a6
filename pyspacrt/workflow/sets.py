"""`run_set_tests`."""

from functools import partial
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import GenotypesSource, PeopleSource, Seed, TableSource
from pyspacrt.gwas.inputs.checked_inputs import OpenedCohort
from pyspacrt.gwas.job import with_cases
from pyspacrt.gwas.null_models.all_traits import Fitted, NullModels
from pyspacrt.io.variant_names import VariantNames
from pyspacrt.options.checks import checked_options
from pyspacrt.options.declare import takes
from pyspacrt.options.sets import SetOptions
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job
from pyspacrt.sets.definitions import Definitions
from pyspacrt.sets.job import sets_job
from pyspacrt.sets.plan import BYTES_A_MEMBER, SetPlan
from pyspacrt.sets.settings import set_settings
from pyspacrt.workflow.cohort_scan import cohort_study
from pyspacrt.workflow.gwas import cohort_keywords, results_with_notes
from pyspacrt.workflow.releases import genetic_safeguards, set_tester
from pyspacrt.workflow.study import Study


@takes(SetOptions)
def run_set_tests(
    genotypes: GenotypesSource,
    phenotypes: PeopleSource = None,
    covariates: PeopleSource = None,
    sets: TableSource = None,
    *,
    rng: Seed = None,
    **options: object,
) -> pd.DataFrame:
    """Test sets of variants by burden, SKAT, SKAT-O, ACAT-V and their Cauchy combination. See docs/sets.md.

    Parameters
    ----------
    genotypes, phenotypes, covariates, rng
        As in `run_gwas`.
    sets
        A table or its path, with `set` and `id`, or with `set`, `chr`, `start` and `end`; it may also have `annotation`
        and `weight`. Or REGENIE's set list, SAIGE's group file, or a dictionary of each set's IDs.
    OPTIONS

    Returns
    -------
    pandas.DataFrame
        One row for each set, trait and test, and for each mask and frequency cutoff if there are several.
        `set_p_value` combines all of a set's rows.

    Examples
    --------
    >>> import numpy as np, pyspacrt as ps
    >>> _, trait, covariates = ps.simulate.gwas(rng=0)
    >>> genotypes = np.random.default_rng(0).binomial(2, 0.005, (trait.size, 3))
    >>> ps.run_set_tests(genotypes, trait, covariates, sets={"gene": ["0", "1", "2"]})["test"].tolist()
    ['burden', 'skat', 'skat_o', 'acat_v', 'cauchy']
    """
    chosen = checked_options(SetOptions, cohort_keywords(phenotypes, covariates, rng, options) | {"sets": sets})
    return results_with_notes(sets_study(genotypes, chosen))


class _OpenedSets(OpenedCohort):
    def __init__(self, genotypes: GenotypesSource, options: SetOptions, threads: int) -> None:
        if options.sets is None:
            raise InputError("Give sets: a table with the columns set and id, or a group file.")
        self._settings = set_settings(options, genetic_safeguards(options.as_in), set_tester(options.as_in))
        self._definitions = Definitions(options.sets, options.annotations, options.masks, options.frequencies)
        allowance(options.memory, BYTES_A_MEMBER * self._definitions.size, 0, 1, "so many listed variants")
        super().__init__(genotypes, options, self._settings.variant.safeguards, threads)
        conditioned = VariantNames.of(options.condition or () if self.safeguards.conditions_fully else ())
        self._plan = SetPlan(self._definitions, self.source, conditioned)
        self.held_bytes = BYTES_A_MEMBER * self._plan.size // 2

    def identity(self) -> tuple[dict[str, Any], list[Any]]:
        settings, inputs = super().identity()
        masks = {name: annotations and sorted(annotations) for name, annotations in self._definitions.masks.items()}
        others = [source for source in inputs if source is not getattr(self.options, "sets", None)]
        return settings | {"masks": masks}, [*others, [self._definitions.digest()]]

    def job(self, nulls: NullModels, panels: list[list[Fitted]], threads: int) -> Job:
        traits = with_cases(nulls, panels[0], len(self.source.samples))
        return sets_job(self.source, self._plan, self._definitions.masks, traits, self._settings, threads)


def sets_study(genotypes: GenotypesSource, options: SetOptions) -> Study:
    if options.save_scores and options.out is None:
        raise InputError("save_scores writes a file, so it needs an output folder; give one as out.")
    return cohort_study("sets", genotypes, partial(_OpenedSets, genotypes, options), options, _OpenedSets.job)
