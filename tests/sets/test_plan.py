from pyspacrt.sets.plan import _warn_of_empty_regions


def test_regions_that_are_mostly_empty_get_a_warning(recwarn):
    _warn_of_empty_regions(6, 10)
    assert not recwarn
    _warn_of_empty_regions(4, 10)
    assert "Only 4 of the 10 sets" in str(recwarn.pop().message)
