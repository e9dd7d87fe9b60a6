import click

from pyspacrt.cli import common, topics
from pyspacrt.options.loco import LocoOptions


@click.command("loco", cls=topics.CommandWithTopics, topics=topics.LOCO)
@click.argument("genotypes", nargs=-1, required=True)
@common.flags(LocoOptions, required=("out",))
def command(genotypes: tuple[str, ...], **options: object) -> None:
    """Fit polygenic predictions that leave out each chromosome: step 1 of a GWAS.

    GENOTYPES are an array's variants, in any format of `pyspacrt gwas`. Give the pred.list that this writes to
    `pyspacrt gwas` or `sets`, as --method regenie --loco; or to REGENIE, as --pred.
    """
    from pyspacrt.options.checks import checked_options
    from pyspacrt.workflow.loco import loco_study

    common.resume_collection()
    click.echo(loco_study(genotypes, checked_options(LocoOptions, options)).closing_message())
