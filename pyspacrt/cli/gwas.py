import click

from pyspacrt.cli import common, topics
from pyspacrt.options.gwas import GwasOptions


@click.command("gwas", cls=topics.CommandWithTopics, topics=topics.GWAS)
@click.argument("genotypes", nargs=-1, required=True)
@common.flags(GwasOptions, required=("out",))
def command(genotypes: tuple[str, ...], **options: object) -> None:
    """Test variants against traits.

    GENOTYPES is a PLINK prefix, or a .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file; or several, as one a chromosome.
    """
    from pyspacrt.options.checks import checked_options
    from pyspacrt.workflow.gwas import gwas_study

    common.resume_collection()
    click.echo(gwas_study(genotypes, checked_options(GwasOptions, options)).closing_message())
