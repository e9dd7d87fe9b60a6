"""What the summary and the verdict say of a screen's noise, and the designs that are refused.

This runs once the random effects of guides and samples have been estimated, and changes no estimate. See "Calibration
and the verdict" in docs/screen_methods.md.
"""

import numpy as np
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.noise.control_contrasts import FEWEST_GUIDES
from pyspacrt.screen.noise.measured import MeasuredNoise
from pyspacrt.screen.noise.nesting import NESTED, between_shares
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.preparation.remarks import Remarks
from pyspacrt.screen.preparation.undeclared_samples import blocking_columns, label_columns, suspect_columns

_MOST_SUSPECTS = 2
"""At most this many columns get a warning. Further ones mostly say the same again."""
_MOST_GENES_NAMED = 5


def describe_noise(
    opened: OpenedScreen, measured: MeasuredNoise, screen: Screen, is_real: np.ndarray, remarks: Remarks
) -> None:
    """Refuse a design without replicates, and add the notes and warnings on samples and guides to `remarks`.

    `is_real` marks the screen's targets that are no controls.
    """
    options = opened.options
    layout = measured.layout
    _require_replicates(measured)
    _describe_samples(measured, screen.noise, screen.target_names, is_real, options.min_cells, remarks)
    if layout.samples and not (measured.samples or layout.is_arrayed):
        _warn_of_nested_targets(layout.sample_codes, screen, is_real, remarks)
    if measured.samples and options.transform != "none":
        remarks.note("--transform changes cell_p_value. The test of samples is of their summed counts either way.")
    if options.guide_noise == "auto":
        _describe_guide_noise(opened, measured, remarks)
        _warn_of_outlying_guides(opened, measured, remarks)


def warn_of_undeclared_samples(
    opened: OpenedScreen, measured: MeasuredNoise, targets: sparse.csc_array, names: np.ndarray, remarks: Remarks
) -> None:
    """Name the cells' other columns that the analysis should allow for.

    `targets` is the cells in use x the real targets, and `names` are those targets'. The warning is grave if a column
    that is named as samples are has half of the targets nested in it.
    """
    layout = measured.layout
    columns = label_columns((name, column.iloc[layout.cells]) for name, column in opened.other_columns())
    suspects = suspect_columns(columns.items(), measured, targets, names)
    for suspect in suspects[:_MOST_SUSPECTS]:
        concerns_most_targets = 2 * suspect.targets.size >= names.size
        is_grave = suspect.is_nested and suspect.names_a_sample and concerns_most_targets
        remarks.warn(suspect.warning(has_samples=layout.samples is not None), is_grave)

    if not layout.is_arrayed:
        return
    blocks = blocking_columns(columns.items(), layout, targets)
    if blocks:
        remarks.note(
            f"The column {blocks[0]!r} has treated and control samples in each of its levels. If it pairs them, as a "
            "donor or a plate does, adding it to --covariates gives more power."
        )


def _require_replicates(measured: MeasuredNoise) -> None:
    """Refuse a screen whose samples are its only replicates, if their variance has no degree of freedom."""
    layout = measured.layout
    if not (layout.samples and measured.needs_samples) or measured.samples:
        return
    numeric = [name for name, _ in layout.covariates.numeric]
    factors = [factor.name for factor in layout.covariates.factors]
    covariates = [name for name in numeric + factors if name != layout.samples.name]
    cure = ""
    if covariates:
        cure = f" If targets do have several, leave out some of the covariates {_checks.some(covariates)}."
    raise InputError(
        f"No target has replicate samples in the column {layout.samples.name!r}, so an effect cannot be told from a "
        f"difference between samples. That takes two samples a side.{cure}"
    )


def _describe_samples(
    measured: MeasuredNoise,
    noise: TargetNoise | None,
    names: np.ndarray,
    is_real: np.ndarray,
    least_cells: int,
    remarks: Remarks,
) -> None:
    """Say how the samples are used and how much they vary, and warn of targets that they cannot test well.

    `names` and `is_real` are of the noise's targets. A sample counts as a replicate if it has `least_cells` cells.
    """
    layout = measured.layout
    if layout.samples is None:
        return
    opening = f"Samples: {len(layout.samples.levels):,} in {layout.samples.name!r}"
    if layout.is_arrayed:
        remarks.note(f"{opening}. The targets have whole samples to themselves, so those are the units of the tests.")
    else:
        remarks.note(f"{opening}. Each target is compared with control cells of its own samples.")

    if not (noise and noise.samples and noise.sets):
        return
    typical_sd = measured.typical_tau(noise.samples.log_posteriors)
    remarks.note(
        f"Sample noise: replicates differ by about {typical_sd:.0%} in a "
        f"typical gene, with {noise.samples.model.freedom:,} degrees of freedom. The p-values allow for that, "
        "and cell_p_value does not."
    )

    has_samples = is_real & (noise.sets.treated.sum(axis=0) > 0)
    is_confounded = has_samples & noise.sets.is_confounded
    if is_confounded.any():
        remarks.warn(
            f"A covariate tells which samples have {_checks.some(names[is_confounded])}, so their p-values are 1. "
            "Leave it out, by naming the others in --covariates. A donor is a covariate only if it is on both sides.",
            is_grave=bool(is_confounded[has_samples].all()),
        )

    units = noise.samples.units
    n_mislabelled = int(units.sizes @ units.is_stray)
    if n_mislabelled:
        remarks.note(f"{n_mislabelled:,} cells lie among another target's in their sample, and count as no replicate.")

    if layout.is_arrayed:
        target_replicates, control_replicates = measured.replicates(noise, least_cells)
        _warn_of_single_samples(
            names[has_samples], target_replicates[has_samples], control_replicates, least_cells, remarks
        )


def _warn_of_single_samples(
    names: np.ndarray, target_replicates: np.ndarray, control_replicates: int, least_cells: int, remarks: Remarks
) -> None:
    """Warn if the controls of an arrayed screen, or any of these targets, have under two replicate samples.

    The warning is grave if it concerns the controls, or half of the targets.
    """
    is_single = target_replicates < 2
    if control_replicates < 2:
        concerned = "the controls"
        is_grave = True
    elif is_single.any():
        concerned = _checks.some(names[is_single])
        is_grave = bool(2 * is_single.sum() >= names.size)
    else:
        return
    remarks.warn(
        f"There is only one sample of {concerned} "
        f"with {least_cells} cells or more. Its variance is borrowed from the other samples, so an odd sample "
        "looks like an effect. That takes two samples a side to tell.",
        is_grave,
    )


def _warn_of_nested_targets(sample_codes: np.ndarray, screen: Screen, is_real: np.ndarray, remarks: Remarks) -> None:
    """In a pooled screen the samples are a covariate, which absorbs a target that has whole samples to itself."""
    is_nested = between_shares(sample_codes, screen.targets, screen.controls) > NESTED
    nested = screen.target_names[is_real & is_nested]
    if nested.size:
        remarks.warn(
            f"The samples of {_checks.some(nested)} have few control cells or none, so "
            "their tests have little power. To test them with samples as units, run them apart from the targets "
            "that share their samples with controls."
        )


def _describe_guide_noise(opened: OpenedScreen, measured: MeasuredNoise, remarks: Remarks) -> None:
    """Say how much the control guides differ and how often they have off-target effects, or why that is unknown."""
    guides = measured.guides
    if not guides:
        _say_why_guides_are_unchecked(opened, measured, remarks)
        return

    # A control guide's contrast has the variance tau^2 times its loadings, weighted by the random effects' shares.
    n_guides = guides.contrasts.guides.size
    typical_loading = np.median(guides.contrasts.loadings[:n_guides] @ guides.shares.mean)
    typical_sd = measured.typical_tau(guides.log_posteriors) * typical_loading**0.5
    remarks.note(
        f"Guide noise: {n_guides} control guides differ by about "
        f"{typical_sd:.1%} in a typical gene, beyond what "
        "their cells explain. The p-values allow for that, and cell_p_value does not."
    )
    off_targets = guides.off_targets
    if off_targets:
        remarks.note(
            f"Off-target effects: a control guide changes {off_targets.chance:.2%} of the genes by about "
            f"{off_targets.variance**0.5:.0%}. The p-values allow for that too, most where a target has one guide."
        )


def _say_why_guides_are_unchecked(opened: OpenedScreen, measured: MeasuredNoise, remarks: Remarks) -> None:
    """Either the control guides are too few, or the cells' labels name no guides."""
    is_arrayed = measured.layout.is_arrayed
    # The check of a pooled screen's samples passes whatever its guides do, so the verdict must hear of this.
    say = remarks.warn if measured.samples and not is_arrayed else remarks.note
    if opened.names_guides:
        say(
            f"Guide noise could not be checked: that takes {FEWEST_GUIDES} non-targeting guides with several cells "
            "each. If guides differ by chance, some hits are false."
        )
    elif not is_arrayed:
        say(
            "Guide noise could not be checked, since the cells' labels name targets and not guides. If guides "
            "differ by chance, some hits are false. Give each cell's guide, and --guides."
        )


def _warn_of_outlying_guides(opened: OpenedScreen, measured: MeasuredNoise, remarks: Remarks) -> None:
    """Name the control guides that have real effects, and the gene on which each is clearest."""
    if not measured.outlying:
        return
    guides, genes = np.array(measured.outlying).T
    guide_names = _checks.some(opened.guides.ids[guides])
    gene_names = ", ".join(opened.experiment.gene_names[genes[:_MOST_GENES_NAMED]])
    subject = f"guide {guide_names} has" if guides.size == 1 else f"guides {guide_names} have"
    remarks.warn(
        f"The control {subject} real effects, most clearly on "
        f"{gene_names}. The calibration check leaves such a guide out. "
        "Its cells are still controls, unless you give it a target such as 'off_target' in the guide table. "
        "Other guides may have such effects, so trust the hits that several share."
    )
