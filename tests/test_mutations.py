"""The list of mutations keeps up with the code. `python -m tools.mutations` runs it."""

import ast

from tools.mutations import ROOT, listed


def test_each_mutation_applies_and_names_tests_that_exist():
    for mutation in listed():
        source = (ROOT / "pyspacrt" / mutation.file).read_text("utf-8")
        assert ast.dump(ast.parse(mutation.applied_to(source))) != ast.dump(ast.parse(source)), mutation.name
        assert mutation.tests, mutation.name
        for file, _, function in (test.partition("::") for test in mutation.tests):
            assert f"def {function.partition('[')[0]}" in (ROOT / "tests" / file).read_text("utf-8"), mutation.name
