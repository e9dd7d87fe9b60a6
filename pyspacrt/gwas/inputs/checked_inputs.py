"""A GWAS's inputs, opened but not yet fitted. The command, Python and R all come through here."""

from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.genotype_matrix import MatrixSource
from pyspacrt.gwas.inputs.phenotypes import read_people, trait_count
from pyspacrt.gwas.inputs.restrictions import restrictions
from pyspacrt.gwas.inputs.variant_lists import chosen_variants
from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.gwas.passes import variants_a_block
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.batch import VariantSettings
from pyspacrt.io.genotypes.formats import is_vcf, open_genotypes
from pyspacrt.io.genotypes.source import GenotypeSource, VariantFilter
from pyspacrt.io.samples.regenie import loco_file
from pyspacrt.options.declare import declared
from pyspacrt.options.gwas import CohortOptions, GwasOptions, MethodOptions
from pyspacrt.scan.identity import input_name, is_path, recorded_settings
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.tails.ladder import NORMAL_BELOW

_MODEL_FILES = ("loco", "grm", "null_model", "variance_ratio")


def _require_options_to_fit(paths: list[Any], options: CohortOptions) -> None:
    """Refuse an option that these genotypes would ignore. `paths` is empty for a matrix."""
    if paths and (options.sample_ids is not None or options.variant_ids is not None):
        raise InputError("sample_ids and variant_ids label a matrix; a genotype file has its own.")
    are_vcfs = bool(paths) and all(is_vcf(str(path)) for path in paths)
    if options.pass_only and not are_vcfs:
        raise InputError("pass_only reads the FILTER of a VCF or BCF. For a .pgen, use plink2 --var-filter first.")
    if options.sample is not None and not (paths and is_path(options.sample)):
        raise InputError("sample is the path of a BGEN's .sample file. To label a matrix, use sample_ids.")


class OpenedCohort:
    """The genotypes, as files or a matrix, with the people's tables matched to their samples."""

    held_bytes = 0
    """What it keeps in memory beside the null models."""

    def __init__(self, genotypes: Any, options: CohortOptions, safeguards: GeneticSafeguards, threads: int) -> None:
        self.options, self.safeguards = options, safeguards
        listed = genotypes if isinstance(genotypes, list | tuple) and len(genotypes) else [genotypes]
        self._paths = list(listed) if all(map(is_path, listed)) else []
        self._matrix = None if self._paths else genotypes
        _require_options_to_fit(self._paths, options)
        self.block_size = variants_a_block(trait_count(options), bool(getattr(options, "max_p", None)))
        """The most variants in a block."""
        self._threads = threads
        self.chosen = chosen_variants(options, self._reopen)
        self.source = self._reopen(self.chosen)
        method_options = {entry.name: getattr(options, entry.name) for entry in declared(MethodOptions)}
        self._people = read_people(options, method_options, self.source)

    def _reopen(self, chosen: VariantFilter) -> GenotypeSource:
        options = self.options
        if not self._paths:
            return MatrixSource(self._matrix, options.sample_ids, options.variant_ids, chosen)
        reading: dict[str, Any] = {"ref_last": options.ref_last, "sample": options.sample}
        return open_genotypes(self._paths, chosen, threads=self._threads, block_size=self.block_size, **reading)

    @property
    def input_names(self) -> list[str]:
        tables = [getattr(self.options, entry.name) for entry in declared(self.options) if entry.kind == "table"]
        return [*map(input_name, self._paths or [self._matrix]), *map(str, filter(is_path, tables))]

    def identity(self) -> tuple[dict[str, Any], list[Any]]:
        """The settings that decide the results, and the inputs, which count by their content."""
        options = self.options
        settings = recorded_settings(self.options)
        inputs: list[Any] = list(self.source.files) if self._paths else [self._matrix]
        inputs += [labels for labels in (options.sample_ids, options.variant_ids) if labels is not None]
        inputs += [getattr(options, name) for name in settings["tables"] if name not in _MODEL_FILES]
        for name, value in list(settings.items()):
            if hasattr(value, "shape") and value.shape or isinstance(value, list) and name != "tables":
                inputs.append(value)
                settings[name] = input_name(value)
        return settings | {"two_sided": getattr(options, "two_sided", "outward")}, inputs + self._model_inputs()

    def _model_inputs(self) -> list[Any]:
        options = self.options
        inputs = [file for file in (options.null_model, options.variance_ratio) if isinstance(file, str | Path)]
        if is_path(options.grm):
            from pyspacrt.io.samples.grm import grm_files
            from pyspacrt.io.samples.kinship import is_pair_table, pair_files

            inputs += pair_files(options.grm) if is_pair_table(options.grm) else grm_files(options.grm)
        elif options.grm is not None:
            inputs += options.grm[::2] if isinstance(options.grm, tuple) else [options.grm]
        return inputs + ([loco_file(options.loco, trait) for trait in self._people.traits] if options.loco else [])

    def null_models(self) -> NullModels:
        """Ask only once: the people's tables go to them."""
        options, people = self.options, self._people
        del self._people
        narrowed = restrictions(self.source, self._reopen, options, self.safeguards.conditions_fully)
        model = options.method, options.family, options.dispersion
        return NullModels(
            self.source,
            people.phenotypes,
            people.covariates,
            *model,
            people.options,
            narrowed,
            self.safeguards,
            people.more_traits,
        )


def tail_options(options: object, two_sided: str = "outward") -> ScanOptions:
    named = ("alternative", "tail", "fallback", "rtol", "n_resamples", "refine_below", "seed")
    return ScanOptions(
        two_sided=two_sided, **{name: getattr(options, name) for name in named if hasattr(options, name)}
    )


def variant_settings(options: GwasOptions, safeguards: GeneticSafeguards) -> VariantSettings:
    if options.method in ("spamix", "spagrm") and options.coding != "additive":
        raise InputError(f"{options.method} resamples allele counts, so it needs additive coding.")
    if options.max_p is not None and options.ssf:
        raise InputError("GWAS-SSF files hold every test, so ssf does not go with max_p.")
    if options.max_p == 0:
        raise InputError("max_p must be over 0; leave it out to keep every row.")
    named = {
        name: getattr(options, name) for name in VariantSettings.__dataclass_fields__.keys() - {"tail", "safeguards"}
    }
    if options.normal_below is None and not safeguards.refines_every_strict_tail:
        named["normal_below"] = NORMAL_BELOW
    return VariantSettings(tail_options(options, options.two_sided), safeguards=safeguards, **named)
