"""Each public function describes every parameter, and has an example that runs."""

import doctest
import inspect
import re

import pytest

from pyspacrt.laws import Law
from pyspacrt.workflow.screen_study import ScreenStudy
from tools.interface import public_objects

PUBLIC = {
    name: value
    for name, value in public_objects().items()
    if not (inspect.isclass(value) and issubclass(value, Exception) and name.startswith("pyspacrt_r"))
}
PUBLIC |= {own.__qualname__: own for own in (Law.cgf, Law.sample, ScreenStudy.report, ScreenStudy.to_anndata)}
R_PACKAGES = {
    "glm_nb": ["MASS"],
    "glmnet": ["glmnet"],
    "score_test": ["statmod", "MASS"],
    "ScoreTest_SPA": ["SPAtest"],
    **dict.fromkeys(["spaCRT", "dCRT", "GCM"], ["spacrt"]),
    **dict.fromkeys(["sceptre", "from_sceptre"], ["sceptre"]),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    headings = re.findall(r"^(\S.*)\n    \S", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    described = {own.strip("*") for line in headings for own in line.split(" : ")[0].split(", ")}
    parameters = {} if name.endswith("Error") else inspect.signature(PUBLIC[name]).parameters
    named = {own.name for own in parameters.values() if own.kind is not own.VAR_KEYWORD}
    assert named - described - {"self"} == set()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    if name.startswith("pyspacrt_r"):
        request.getfixturevalue("needs_r")(*R_PACKAGES.get(name.split(".")[1], ()))
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    assert any(own.want for own in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0
