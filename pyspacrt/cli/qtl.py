import click

from pyspacrt.cli import common, topics
from pyspacrt.options.qtl import QtlOptions


@click.command("qtl", cls=topics.CommandWithTopics, topics=topics.QTL)
@click.argument("genotypes", nargs=-1, required=True)
@common.flags(QtlOptions, required=("out", "expression"))
def command(genotypes: tuple[str, ...], **options: object) -> None:
    """Map cis-QTLs for every gene, from pseudobulk or from single cells.

    GENOTYPES are in any format of `pyspacrt gwas`. The phenotype BED and the covariates of tensorQTL or jaxQTL are read
    as they are.
    """
    from pyspacrt.options.checks import checked_options
    from pyspacrt.workflow.qtl import qtl_study

    common.resume_collection()
    click.echo(qtl_study(genotypes, checked_options(QtlOptions, options)).closing_message())
