"""`--help` with the options under headings, the everyday ones first."""

from collections.abc import Mapping
from typing import Any

import click

Topics = Mapping[str, str]
"""For each heading, the names of its options, separated by spaces."""

_P_VALUES = "alternative tail refine_below fallback rtol n_resamples seed"
_RUNNING = "threads memory format overwrite report shard scheduler"
_COHORT_FILES = "covariate_file id_column categorical sample ref_last"
_COHORT_CHOICE = "keep remove region variants exclude pass_only"
_NULL_MODEL = "inverse_normal condition offset dispersion environment ancestry residuals time start event published"
_RELATIVES = "grm repair_grm ibd loco null_model variance_ratio"

SCREEN: Topics = {
    "Everyday options": "out guides perturbation covariates samples pairs fdr",
    "Input files": "guide_counts assignments cells columns call_separators layer modality guide_modality guide_layer "
    "genome",
    "Guide assignment and controls": "moi assign threshold one_per_cell non_targeting control by combine_guides",
    "Quality control": "subset_cells min_umis trim_depth max_mito min_nonzero_trt min_nonzero_cntrl",
    "Covariates and depth": "categorical formula adjust_depth depth_counts max_gene_share guide_load",
    "Further questions": "cis cis_distance gene_sets groups interactions min_cells power_at",
    "Calibration and power checks": "calibration_pairs positive_controls",
    "The model": "test transform gene_fit dispersion guide_noise",
    "P-values": f"correction {_P_VALUES}",
    "Resources and output": _RUNNING,
    "Earlier releases": "as_in effect_size",
}
GWAS: Topics = {
    "Everyday options": "out phenotypes trait covariates family method",
    "Input files": _COHORT_FILES,
    "Samples and variants": f"{_COHORT_CHOICE} min_maf min_mac min_info max_missing coding",
    "The null model": _NULL_MODEL,
    "Relatedness": _RELATIVES,
    "P-values and effect sizes": f"{_P_VALUES} normal_below noncarriers firth_below",
    "Resources and output": f"max_p ssf {_RUNNING}",
    "Earlier releases": "as_in effect_size",
}
SETS: Topics = {
    "Everyday options": "out sets phenotypes trait covariates family method",
    "Masks, weights and tests": "annotations masks max_maf frequencies beta_weights collapse_mac tests",
    "Input files": _COHORT_FILES,
    "Samples and variants": f"{_COHORT_CHOICE} max_missing",
    "The null model": _NULL_MODEL,
    "Relatedness": _RELATIVES,
    "P-values": _P_VALUES,
    "Resources and output": f"list_variants leave_one_out save_scores {_RUNNING}",
    "Earlier releases": "as_in effect_size",
}
LOCO: Topics = {
    "Everyday options": "out phenotypes trait covariates family",
    "Input files": _COHORT_FILES,
    "Samples and variants": _COHORT_CHOICE,
    "The null model": "inverse_normal time start event",
    "Resources and output": _RUNNING,
}
QTL: Topics = {
    "Everyday options": "out expression covariates family cis_distance expression_pcs",
    "Single cells": "genes donor cell_type cells layer min_cells",
    "Input files": _COHORT_FILES,
    "Donors and variants": f"{_COHORT_CHOICE} min_maf min_mac max_missing",
    "The null model": "offset grm repair_grm",
    "P-values": "fdr max_signals tail seed",
    "Resources and output": f"max_p {_RUNNING}",
}
META: Topics = {
    "Everyday options": "out trait random_effects",
    "Other tools' files": "columns cases controls by_gene",
    "Sets of variants": "masks max_maf frequencies beta_weights collapse_mac tests list_variants leave_one_out",
    "P-values": "tail alternative fdr",
    "Resources and output": _RUNNING,
    "Earlier releases": "as_in",
}
TEST: Topics = {
    "Everyday options": "x y z test as_json",
    "The models": "categorical family_x family_y fit_x fit_y dispersion",
    "P-values": "alternative tail fallback rtol n_resamples seed",
}
UNLISTED = "Help"


class CommandWithTopics(click.Command):
    """An option that no topic names, as `--help` itself, comes last."""

    def __init__(self, *arguments: Any, topics: Topics, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.topics = topics

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        options = (option for option in self.get_params(context) if isinstance(option, click.Option))
        records = {option.name: record for option in options if (record := option.get_help_record(context))}
        sections = {heading: [records.pop(name) for name in names.split()] for heading, names in self.topics.items()}
        for heading, listed in (sections | {UNLISTED: list(records.values())}).items():
            with formatter.section(heading):
                formatter.write_dl(listed)
