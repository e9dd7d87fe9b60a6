from typing import Any

import click

from pyspacrt.cli import common, topics
from pyspacrt.options.scan import TestOptions
from pyspacrt.options.screen import TESTS

_FITS = click.Choice(["glm", "lasso", "random_forest"])
_FUNCTIONS = {name: name for name in (*TESTS, "glm_rr", "sign_flip", "wild_bootstrap")} | {"score": "score_test"}


@click.command("test", cls=topics.CommandWithTopics, topics=topics.TEST)
@click.argument("file")
@click.option("--x", required=True, metavar="COLUMN", help="The predictor.")
@click.option("--y", required=True, metavar="COLUMN", help="The response.")
@common.names_option("--z", help="The covariates.")
@common.names_option("--categorical", help="Numeric covariates that are labels.")
@click.option("--test", type=click.Choice(list(_FUNCTIONS)), default="spacrt")
@click.option("--family-x", type=common.FAMILIES, help="[default: binomial]")
@click.option("--family-y", type=common.FAMILIES, help="[default: the test's own]")
@click.option("--fit-x", type=_FITS, help="[default: glm]")
@click.option("--fit-y", type=_FITS, help="[default: glm]")
@common.flags(TestOptions)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.pass_context
def command(context: click.Context, file: str, test: str, as_json: bool, **options: object) -> None:
    """Test one column of a table against another, given covariates."""
    import dataclasses
    import json
    import math

    import pyspacrt
    from pyspacrt.tails.result import format_pvalue

    function = getattr(pyspacrt, _FUNCTIONS[test])
    data = _read(file, **common.take(options, "x", "y", "z", "categorical"))
    result = function(*data, **_arguments(context, function, test, options))
    fields = dataclasses.asdict(result)
    fields |= fields.pop("diagnostics")
    if as_json:
        finite = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in fields.items()
        }
        click.echo(json.dumps(finite))
        return
    fields["pvalue"] = result.pvalue or format_pvalue(result.log_pvalue)
    for name, value in fields.items():
        if value is not None:
            click.echo(f"{name:<13}{value:.8g}" if isinstance(value, float) else f"{name:<13}{value}")


def _read(
    file: str, x: str, y: str, z: tuple[str, ...] | None, categorical: tuple[str, ...] | None
) -> tuple[Any, Any, Any]:
    from pyspacrt._checks import InputError
    from pyspacrt.io.tables.table import Table

    table = Table(file, [x, y, *(z or ())])
    names = [table.column(name) for name in (x, y, *(z or ()))]
    frame = table.read(values=names)
    for name in names:
        if frame[name].isna().any():
            raise InputError(
                f"{file}, column {name!r} is missing (NaN) on line {frame[name].isna().idxmax()}; drop or impute it."
            )
    labels = {table.column(name): "category" for name in categorical or () if table.column(name) in names[2:]}
    return frame[names[0]], frame[names[1]], frame[names[2:]].astype(labels)


def _arguments(context: click.Context, function: Any, test: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options under the names that this test has for them. One that it lacks must not have been given."""
    import inspect

    accepted = inspect.signature(function).parameters
    arguments = {}
    for option, value in options.items():
        name = next(
            (
                name
                for name in (option, option.removesuffix("_y"), option + "_y", option.replace("seed", "rng"))
                if name in accepted
            ),
            None,
        )
        if name and value is not None:
            arguments[name] = value
        elif not name and context.get_parameter_source(option) is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"--{option.replace('_', '-')} does not apply to --test {test}.")
    return arguments
