from typing import Any

import click

from pyspacrt.cli import common
from pyspacrt.options.gwas import GwasOptions


@click.command("gwas")
@click.argument("genotypes", nargs=-1, required=True)
@common.flags(GwasOptions, required=("out",))
def command(genotypes: tuple[str, ...], **options: Any) -> None:
    """Test variants against traits.

    GENOTYPES is a PLINK prefix, or a .bed, .pgen, .bgen, .vcf, .vcf.gz or .bcf file; or several, as one a chromosome.
    """
    from pyspacrt.gwas.job import checked_settings
    from pyspacrt.gwas.pipeline import GwasChoices, run_into_folder
    from pyspacrt.options.checks import checked_options
    from pyspacrt.options.declare import declared
    from pyspacrt.options.scan import RunOptions
    from pyspacrt.workflow.running import conclude, running

    common.resume_collection()
    checked = checked_options(GwasOptions, options)
    variant = "normal_below", "noncarriers", "coding", "min_mac", "max_missing", "firth_below", "effect_size"
    tail = "alternative", "tail", "fallback", "rtol", "n_resamples", "seed", "refine_below"
    settings = checked_settings(**common.take(options, *variant, "min_maf", "min_info", *tail), two_sided="outward")
    choices = GwasChoices(genotypes, **common.take(options, *list(GwasChoices.__dataclass_fields__)[1:]))
    own = {name: value for name, value in options.items() if name not in [entry.name for entry in declared(RunOptions)]}
    with running(checked) as (resources, folder):
        assert folder is not None
        run_into_folder(choices, own, settings, resources, folder, checked.overwrite)
    click.echo(conclude(folder, checked).closing_message())
