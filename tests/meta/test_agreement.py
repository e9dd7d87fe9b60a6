import numpy as np
import pytest
from scipy import stats

from pyspacrt.meta import agreement


def log_p_of(z):
    return np.log(2) + stats.norm.logsf(np.abs(z))


def warning(wald, log_p):
    found = agreement.Disagreements()
    found.add(wald, np.full(wald.size, np.nan), log_p, np.full(wald.size, "rs1"))
    return found.warning()


def test_genomic_control_is_no_disagreement():
    wald = np.linspace(3, 7, 20)
    assert warning(wald, log_p_of(wald / 1.5**0.5)) is None
    assert "do not agree" in warning(wald, log_p_of(wald / 2))


def test_floored_p_values_are_no_disagreement():
    assert warning(np.linspace(15, 30, 20), np.full(20, np.log(2.2e-16))) is None


def test_ratios_are_recognised_among_codes_for_missing_values():
    z = np.random.default_rng(0).normal(size=100)
    ratios = np.where(np.arange(100) < 3, -9, np.exp(0.05 * z))
    assert agreement.are_ratios(ratios, np.full(100, 0.05), log_p_of(z))
    assert not agreement.are_ratios(0.05 * z, np.full(100, 0.05), log_p_of(z))


@pytest.mark.parametrize(
    ("effect", "z", "expected"),
    [
        pytest.param(0.0372, 3.0, 0.0124, id="a precise effect shows the error"),
        pytest.param(0.01, 1.4, 0.01, id="an effect of one digit does not"),
        pytest.param(0.0372, 1.2, 0.01, id="nor does the p-value of another test"),
        pytest.param(0.1, 6.55, 0.015, id="it still rounds to what was written"),
    ],
)
def test_an_error_that_was_written_with_one_digit(effect, z, expected):
    found = agreement.unrounded_errors(np.array([effect]), np.array([0.01]), log_p_of(np.array([z])))
    assert found == pytest.approx([expected])
