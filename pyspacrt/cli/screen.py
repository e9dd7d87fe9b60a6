import click

from pyspacrt.cli import common, topics
from pyspacrt.options.screen import ScreenOptions


@click.command("screen", cls=topics.CommandWithTopics, topics=topics.SCREEN)
@click.argument("counts", nargs=-1, required=True)
@common.flags(ScreenOptions, required=("out",))
def command(counts: tuple[str, ...], **options: object) -> None:
    """Test perturbation-gene pairs in a CRISPR screen.

    COUNTS is one or more runs: Cell Ranger or Parse Biosciences folders, or .h5, .h5ad or .h5mu files.
    """
    from pyspacrt.workflow.screen import analyze_screen

    common.resume_collection()
    click.echo(analyze_screen(counts, **options).closing_message())
