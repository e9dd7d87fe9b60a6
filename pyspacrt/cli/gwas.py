import click


@click.command("gwas")
def command() -> None: ...
