import click

from pyspacrt.cli import common, topics
from pyspacrt.options.meta import MetaOptions


@click.command("meta", cls=topics.CommandWithTopics, topics=topics.META)
@click.argument("studies", nargs=-1, required=True)
@common.flags(MetaOptions, required=("out",))
def command(studies: tuple[str, ...], **options: object) -> None:
    """Combine GWAS, set tests, or replicate screens.

    Each of STUDIES is a run's folder, or a table: ours, GWAS-SSF, or that of SAIGE, REGENIE, plink2 or METAL.
    Set tests are best combined from the folders of `pyspacrt sets --save-scores`.
    """
    from pyspacrt.options.checks import checked_options
    from pyspacrt.workflow.meta import meta_study

    common.resume_collection()
    click.echo(meta_study(studies, checked_options(MetaOptions, options)).closing_message())
