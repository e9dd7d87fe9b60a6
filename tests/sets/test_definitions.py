import numpy as np

from pyspacrt.sets.definitions import _check_coverage


def test_annotations_of_few_members_get_a_warning(recwarn):
    _check_coverage(np.arange(10) < 6)
    assert not recwarn
    _check_coverage(np.arange(10) < 4)
    assert "only 4 of the sets' 10 variants" in str(recwarn.pop().message)
