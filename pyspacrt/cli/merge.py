import click


@click.command("merge")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True)
@click.option("--report/--no-report", default=True, help="Write report.html and the plots.")
def command(folders: tuple[str, ...], report: bool) -> None:
    """Join the shards of a run into its results. Shards in further folders are gathered into the first."""
    from pyspacrt.scan.folder import RunFolder
    from pyspacrt.workflow.running import merge

    first, *others = (RunFolder(folder).require_run() for folder in folders)
    click.echo(merge(first, others, report).closing_message())
