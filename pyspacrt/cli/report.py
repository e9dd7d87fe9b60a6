import click


@click.command("report")
@click.argument("folder", metavar="DIR")
def command(folder: str) -> None:
    """Write DIR/report.html from a finished run."""
    from pyspacrt._checks import InputError
    from pyspacrt.report.runs import write_report
    from pyspacrt.scan.folder import RunFolder

    run = RunFolder(folder).require_run()
    if not run.manifest["complete"]:
        raise InputError(f"The run in {folder} is unfinished. Run its command again, or `pyspacrt merge` after shards.")
    click.echo("\n".join([*write_report(run), f"Wrote {run.path / 'report.html'}."]))
