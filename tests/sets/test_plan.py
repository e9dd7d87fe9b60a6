from pyspacrt.scan.budget import allowance
from pyspacrt.sets.plan import BYTES_A_MEMBER, _warn_of_empty_regions


def test_regions_that_are_mostly_empty_get_a_warning(recwarn):
    _warn_of_empty_regions(6, 10)
    assert not recwarn
    _warn_of_empty_regions(4, 10)
    assert "Only 4 of the 10 sets" in str(recwarn.pop().message)


def test_an_exomes_list_is_accepted_in_a_budget_that_it_fits_and_that_release_0_3_0_accepted():
    """The benchmark `speed --part variant_sets` holds the run's peak to the same budget."""
    assert allowance("1500M", BYTES_A_MEMBER * 10_000_000, 0, 1, "the list").threads == 1
