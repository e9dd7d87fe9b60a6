import click

from pyspacrt.cli import common, topics
from pyspacrt.options.sets import SetOptions


@click.command("sets", cls=topics.CommandWithTopics, topics=topics.SETS)
@click.argument("genotypes", nargs=-1, required=True)
@common.flags(SetOptions, required=("out", "sets"))
def command(genotypes: tuple[str, ...], **options: object) -> None:
    """Test sets of variants: burden, SKAT, SKAT-O, ACAT-V and their Cauchy combination.

    GENOTYPES and the null model are as for `pyspacrt gwas`.
    """
    from pyspacrt.options.checks import checked_options
    from pyspacrt.workflow.sets import sets_study

    common.resume_collection()
    click.echo(sets_study(genotypes, checked_options(SetOptions, options)).closing_message())
