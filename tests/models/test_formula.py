import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.models.formula import apply_formula, formula_columns

DAYS = np.arange(20)


@pytest.mark.parametrize("dtype", [np.int8, np.int64, float])
def test_a_caret_is_a_power_as_in_r(dtype):
    frame = pd.DataFrame({"day": DAYS.astype(dtype), "a^b": DAYS % 3})
    formula = "~ I(day^2) + I(1 + 2 * day^3) + `a^b`"
    assert formula_columns(formula) == {"day", "a^b"}
    expected = np.c_[DAYS**2, 1 + 2 * DAYS**3, DAYS % 3]
    np.testing.assert_array_equal(apply_formula(formula, frame), expected)
    assert apply_formula("~ (day + `a^b`)^2", frame).shape[1] == 3


@pytest.mark.parametrize("formula", ["~ day + (1 | donor)", "~ day | donor", "~ cluster(donor)", "~ offset(day)"])
def test_a_term_that_is_more_than_a_column_is_refused(formula):
    with pytest.raises(ps.InputError, match="The formula"):
        apply_formula(formula, pd.DataFrame({"day": DAYS, "donor": DAYS % 4}))
