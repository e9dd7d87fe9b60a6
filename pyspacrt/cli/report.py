import click


@click.command("report")
@click.argument("folder", metavar="DIR")
def command(folder: str) -> None:
    """Write DIR/report.html from a finished run."""
    from pyspacrt.workflow.reading import read_run

    study = read_run(folder)
    click.echo(f"{study.summary()}\nWrote {study.report()}.")
