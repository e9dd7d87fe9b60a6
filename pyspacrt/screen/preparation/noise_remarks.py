"""What the summary and the verdict say of a screen's noise, and the designs that are refused."""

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
"""Further columns mostly say the same again."""


def describe_noise(
    opened: OpenedScreen, measured: MeasuredNoise, screen: Screen, is_real: np.ndarray, remarks: Remarks
) -> None:
    """`is_real` marks the screen's targets that are no controls."""
    _require_replicates(measured)
    _describe_samples(measured, screen.noise, screen.target_names, is_real, opened.options.min_cells, remarks)
    if measured.layout.samples and not (measured.samples or measured.layout.is_arrayed):
        is_apart = is_real & (between_shares(measured.layout.sample_codes, screen.targets, screen.controls) > NESTED)
        if is_apart.any():
            remarks.warn(
                f"The samples of {_checks.some(screen.target_names[is_apart])} have few control cells or none, so "
                "their tests have little power. To test them with samples as units, run them apart from the targets "
                "that share their samples with controls."
            )
    if measured.samples and opened.options.transform != "none":
        remarks.note("--transform changes cell_p_value. The test of samples is of their summed counts either way.")
    if opened.options.guide_noise == "auto":
        _describe_guides(opened, measured, remarks)


def warn_of_undeclared_samples(
    opened: OpenedScreen, measured: MeasuredNoise, targets: sparse.csc_array, names: np.ndarray, remarks: Remarks
) -> None:
    """`targets` is cells x the real targets."""
    layout = measured.layout
    columns = label_columns((name, column.iloc[layout.cells]) for name, column in opened.other_columns())
    for suspect in suspect_columns(columns.items(), measured, targets, names)[:_MOST_SUSPECTS]:
        is_grave = suspect.is_nested and suspect.names_a_sample and 2 * suspect.targets.size >= names.size
        remarks.warn(suspect.warning(layout.samples is not None), is_grave)
    if layout.is_arrayed and (blocks := blocking_columns(columns.items(), layout, targets)):
        remarks.note(
            f"The column {blocks[0]!r} has treated and control samples in each of its levels. If it pairs them, as a "
            "donor or a plate does, adding it to --covariates gives more power."
        )


def _describe_guides(opened: OpenedScreen, measured: MeasuredNoise, remarks: Remarks) -> None:
    # The check of a pooled screen's samples passes whatever its guides do, so the verdict must hear of this.
    say = remarks.warn if measured.samples and not measured.layout.is_arrayed else remarks.note
    if measured.guides:
        contrasts = measured.guides.contrasts
        loading = np.median(contrasts.loadings[: contrasts.guides.size] @ measured.guides.shares.mean)
        remarks.note(
            f"Guide noise: {contrasts.guides.size} control guides differ by about "
            f"{measured.typical_tau(measured.guides.log_posteriors) * loading**0.5:.1%} in a typical gene, beyond what "
            "their cells explain. The p-values allow for that, and cell_p_value does not."
        )
    elif opened.names_guides:
        say(
            f"Guide noise could not be checked: that takes {FEWEST_GUIDES} non-targeting guides with several cells "
            "each. If guides differ by chance, some hits are false."
        )
    elif not measured.layout.is_arrayed:
        say(
            "Guide noise could not be checked, since the cells' labels name targets and not guides. If guides "
            "differ by chance, some hits are false. Give each cell's guide, and --guides."
        )
    if measured.guides and (rare := measured.guides.off_targets):
        remarks.note(
            f"Off-target effects: a control guide changes {rare.chance:.2%} of the genes by about "
            f"{rare.variance**0.5:.0%}. The p-values allow for that too, most where a target has one guide."
        )
    if measured.outlying:
        guides, genes = np.array(measured.outlying).T
        which = "guide {} has" if guides.size == 1 else "guides {} have"
        remarks.warn(
            f"The control {which.format(_checks.some(opened.guides.ids[guides]))} real effects, most clearly on "
            f"{', '.join(opened.experiment.gene_names[genes[:5]])}. The calibration check leaves such a guide out. "
            "Give it a target of its own in the guide table, so that its cells are no controls. Other guides may have "
            "such effects, so trust the hits that several share."
        )


def _require_replicates(measured: MeasuredNoise) -> None:
    layout = measured.layout
    if not (layout.samples and measured.needs_samples) or measured.samples:
        return
    covariates = [name for name, _ in layout.covariates.numeric] + [f.name for f in layout.covariates.factors]
    covariates = [name for name in covariates if name != layout.samples.name]
    cure = f" If targets do have several, leave out some of the covariates {_checks.some(covariates)}." * bool(
        covariates
    )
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
    """`names` and `is_real` are of the noise's targets. A replicate has `least_cells` cells."""
    layout = measured.layout
    if layout.samples is None:
        return
    opening = f"Samples: {len(layout.samples.levels):,} in {layout.samples.name!r}"
    if not layout.is_arrayed:
        remarks.note(f"{opening}. Each target is compared with control cells of its own samples.")
    else:
        remarks.note(f"{opening}. The targets have whole samples to themselves, so those are the units of the tests.")
    if not (noise and noise.samples and noise.sets):
        return
    remarks.note(
        f"Sample noise: replicates differ by about {measured.typical_tau(noise.samples.log_posteriors):.0%} in a "
        f"typical gene, with {noise.samples.model.freedom:,} degrees of freedom. The p-values allow for that, "
        "and cell_p_value does not."
    )
    has_samples = is_real & (noise.sets.treated.sum(axis=0) > 0)
    if (is_confounded := has_samples & noise.sets.is_confounded).any():
        remarks.warn(
            f"A covariate tells which samples have {_checks.some(names[is_confounded])}, so their p-values are 1. "
            "Leave it out, by naming the others in --covariates. A donor is a covariate only if it is on both sides.",
            is_grave=bool(is_confounded[has_samples].all()),
        )
    if strays := int(noise.samples.units.sizes @ noise.samples.units.is_stray):
        remarks.note(f"{strays:,} cells lie among another target's in their sample, and count as no replicate.")
    of_targets, of_controls = measured.replicates(noise, least_cells)
    is_single, has_one_control = has_samples & (of_targets < 2), of_controls < 2
    if layout.is_arrayed and (is_single.any() or has_one_control):
        remarks.warn(
            f"There is only one sample of {'the controls' if has_one_control else _checks.some(names[is_single])} "
            f"with {least_cells} cells or more. Its variance is borrowed from the other samples, so an odd sample "
            "looks like an effect. That takes two samples a side to tell.",
            is_grave=bool(has_one_control or 2 * is_single.sum() >= has_samples.sum()),
        )
