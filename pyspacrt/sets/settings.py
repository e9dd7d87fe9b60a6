"""From a run's options to the settings of its set tests."""

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.checked_inputs import tail_options
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.gwas.scoring.batch import VariantSettings
from pyspacrt.options.sets import SET_TESTS, SetOptions
from pyspacrt.sets.one_set import SetSettings, SetTester

SHARED_OPTIONS = ("max_maf", "beta_weights", "collapse_mac", "tests")
"""These and the masks are saved with a run's scores, as the defaults of a meta-analysis."""
_TODAY = GeneticSafeguards()


def set_settings(
    options: SetOptions, safeguards: GeneticSafeguards = _TODAY, tester: type[SetTester] = SetTester
) -> SetSettings:
    """It refuses options that do not go together. The last two arguments are for an earlier release's numbers."""
    if options.method in ("spage", "spamix"):
        raise InputError(f"Method {options.method!r} has another law for each variant, so it does not test sets.")
    tests = tuple(_checks.choice("Each of tests", test, SET_TESTS) for test in dict.fromkeys(options.tests or [""]))
    if options.alternative != "two-sided" and tests != ("burden",):
        raise InputError("Only the burden test has sides; with an alternative, give tests as burden alone.")
    if options.tail == "monte_carlo" and tests != ("burden",):
        raise InputError("Only the burden test can be resampled; with that tail, give tests as burden alone.")
    if len(options.beta_weights) != 2:
        raise InputError(f"beta_weights must be two numbers, as 1,25; got {options.beta_weights}.")
    variant = VariantSettings(tail_options(options), effect_size=options.effect_size, safeguards=safeguards)
    return SetSettings(
        variant=variant,
        tests=tests,
        frequency_cutoffs=tuple(dict.fromkeys(options.max_maf)),
        beta_weights=(options.beta_weights[0], options.beta_weights[1]),
        collapse_mac=options.collapse_mac,
        max_missing=options.max_missing,
        list_variants=options.list_variants,
        tester=tester,
        leave_one_out=options.leave_one_out,
        save_scores=options.save_scores,
    )
