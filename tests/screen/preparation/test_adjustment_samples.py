import pandas as pd

from pyspacrt.screen.preparation.adjustment import _with_samples


def test_the_samples_replace_the_covariates_that_only_describe_them():
    frame = pd.DataFrame({"age": [30, 30, 50, 50], "mito": [0.1, 0.2, 0.3, 0.1]})
    found = _with_samples(frame, pd.Categorical(list("aabb")), "donor")
    assert list(found) == ["mito", "donor"] and list(found["donor"]) == list("aabb")
    assert list(_with_samples(frame, pd.Categorical(list("aaaa")), "donor")) == ["age", "mito"]
