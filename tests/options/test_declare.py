import inspect

import pytest

import pyspacrt as ps


@pytest.mark.parametrize("name", ["analyze_screen", "run_gwas", "run_set_tests", "fit_loco", "run_qtl", "meta_analyze"])
def test_signatures_say_what_may_be_given(name):
    types = {key: str(value.annotation) for key, value in inspect.signature(getattr(ps, name)).parameters.items()}
    assert types["out"] == "str | Path | None" and types["format"] == "Literal['tsv', 'parquet']"
    assert [key for key, text in types.items() if "Any" in text] == []
