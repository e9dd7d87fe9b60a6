"""The one place that reads the option `as_in`: today's safeguards, or those of release 0.2.0.

Imports are local, so that a screen does not load the genetics modules, nor any run the old release's.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from pyspacrt import _checks
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.options.scan import EARLIER_RELEASES
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.screen.safeguards import ScreenSafeguards

if TYPE_CHECKING:
    from pyspacrt.sets.one_set import SetTester


def screen_safeguards(as_in: str | None) -> ScreenSafeguards:
    if as_in is None:
        return ScreenSafeguards()
    from pyspacrt.release_0_2 import screens

    _checks.choice("as_in", as_in, EARLIER_RELEASES)
    return screens.SAFEGUARDS


def with_screen_defaults(options: ScreenOptions) -> ScreenOptions:
    """Those that depend on the release."""
    if options.as_in is None:
        return replace(options, guide_noise=options.guide_noise or "auto")
    from pyspacrt.release_0_2 import screens

    return screens.with_its_defaults(options)


def genetic_safeguards(as_in: str | None) -> GeneticSafeguards:
    if as_in is None:
        return GeneticSafeguards()
    from pyspacrt.release_0_2 import genetics

    return genetics.SAFEGUARDS


def set_tester(as_in: str | None) -> "type[SetTester]":
    if as_in is None:
        from pyspacrt.sets.one_set import SetTester

        return SetTester
    from pyspacrt.release_0_2 import sets

    return sets.RescalingTester


def meta_safeguards(as_in: str | None) -> MetaSafeguards:
    if as_in is None:
        return MetaSafeguards()
    from pyspacrt.release_0_2 import meta

    return meta.SAFEGUARDS
