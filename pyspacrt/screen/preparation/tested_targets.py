"""The columns of a screen's matrix of targets: the library's units, and then the calibration check's negative controls.

A *unit* of the library is what gets a test: a target, or a single guide. A negative control is a group of non-targeting
guides that is treated as one target. Where the control cells have no guide names, it is a random set of those cells.
See "Calibration and the verdict" in docs/screen_methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs import chosen_pairs
from pyspacrt.screen.inputs.checked_inputs import OpenedScreen
from pyspacrt.screen.inputs.library import Units, indicator
from pyspacrt.screen.pair_tests.job import control_cells
from pyspacrt.screen.preparation.survey import Survey


class TestedTargets(NamedTuple):
    loads: sparse.csc_array
    """The cells in use x targets: how many of the target's guides the cell has."""
    matrix: sparse.csc_array
    """The same, with a 1 for any number of guides."""
    names: np.ndarray
    members: sparse.csc_array
    """Guides x targets. Random sets of cells, which come last, have no guides."""
    is_control: np.ndarray
    """For each target: whether it is a control guide or a negative control."""
    real: np.ndarray
    """The places of the library's units that are no controls."""
    negative_controls: np.ndarray
    """The places of the calibration check's targets."""


def choose_targets(
    opened: OpenedScreen,
    survey: Survey,
    cells: np.ndarray,
    assigned: sparse.csc_array,
    against_controls: bool,
    rng: np.random.Generator,
) -> TestedTargets:
    """Draw the negative controls, and build the matrices of all the targets. Groups of guides join `opened.units`.

    `cells` are the stored cells in use, and `assigned` is those x guides. If the tests are `against_controls`, a group
    leaves at least half of the non-targeting guides to be compared with.
    """
    units = opened.units
    guides = opened.guides
    wants_calibration = opened.options.calibration_pairs
    first_negative_control = len(units.names)

    if wants_calibration and not opened.has_pooled_controls:
        _add_control_groups(units, assigned, against_controls, rng)
    loads = (assigned @ units.members()).tocsc()
    labels = list(units.names)

    if wants_calibration and opened.has_pooled_controls:
        # Without guides to group, the negative controls are sets of control cells, as large as the median target.
        pool = control_cells(assigned, guides.is_control)
        pool = pool[survey.shuffled(cells[pool])]
        median_size = int(np.median(np.diff(loads.indptr)))
        random_sets = _random_sets(pool, median_size, cells.size, rng)
        loads = sparse.hstack([loads, random_sets], format="csc")
        labels += [f"control sample {k + 1}" for k in range(random_sets.shape[1])]

    names = np.array(labels, dtype=object)
    matrix = (loads > 0).astype(np.float32).tocsc().sorted_indices()
    members = units.members()
    members.resize((guides.ids.size, names.size))
    negative_controls = np.arange(first_negative_control, names.size)
    is_control = np.isin(names, guides.ids[guides.is_control])
    is_control[negative_controls] = True
    real = np.flatnonzero(~is_control[: units.count])
    return TestedTargets(loads, matrix, names, members, is_control, real, negative_controls)


def _add_control_groups(
    units: Units, assigned: sparse.csc_array, against_controls: bool, rng: np.random.Generator
) -> None:
    """Add to `units` some groups of the non-targeting guides that have cells in `assigned` (cells x guides)."""
    guides = units.guides
    has_cells = np.diff(assigned.indptr) > 0
    control_guides = np.flatnonzero(guides.is_control & has_cells).tolist()
    # A table of calls has its guides in the order of its cells, on which no result may depend.
    control_guides.sort(key=lambda guide: guides.ids[guide])
    for group in chosen_pairs.control_groups(units, control_guides, against_controls, rng):
        units.add_group(group)


def _random_sets(pool: np.ndarray, size: int, n_cells: int, rng: np.random.Generator) -> sparse.csc_array:
    """Cells x random sets of the cells in `pool`. Each has this `size`, but at most half of the pool."""
    size = min(size, pool.size // 2)
    n_sets = chosen_pairs.MOST_GROUPS if size else 0
    drawn = [rng.choice(pool, size, replace=False) for _ in range(n_sets)]
    rows = np.array(drawn, dtype=int).ravel()
    columns = np.repeat(np.arange(n_sets), size)
    return indicator(rows, columns, (n_cells, n_sets))
