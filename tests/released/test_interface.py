"""Every call that a release accepted must still be accepted. The lists come from `tools.interface`."""

from pathlib import Path

import pytest

import pyspacrt
from tools import interface

HERE = Path(__file__).parent


def parsed(lines):
    entries = (line.split(":") for line in lines)
    return {name: [part.split() for part in rest.split("|")] for name, rest in entries}


def breaks(released, current):
    for name, (by_position, by_name) in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        now_by_position, now_by_name = current[name]
        before, now = by_position + by_name, now_by_position + now_by_name
        if [own.rstrip("!") for own in now_by_position[: len(by_position)]] != [own.rstrip("!") for own in by_position]:
            yield f"{name} has moved a parameter"
        passes_on = "..." in now  # to Python, whose own entry is checked
        yield from (f"{name} lacks {own}" for own in before if not ({own, own.rstrip("!")} & {*now} or passes_on))
        yield from (f"{name} now needs {own}" for own in now if own.endswith("!") and own not in before)


@pytest.fixture(scope="module")
def current():
    return parsed(interface.entries(HERE.parents[1]))


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_a_released_interface_still_stands(release, current):
    assert list(breaks(parsed(release.read_text().splitlines()), current)) == []


def test_this_release_is_listed():
    """Between releases, R's version is the last release's with .9000, as is usual there."""
    in_r = pyspacrt.__version__
    if ".dev" in in_r:
        in_r = max(path.stem for path in HERE.glob("*.txt")) + ".9000"
    assert (HERE / f"{in_r.removesuffix('.9000')}.txt").exists()
    assert f"Version: {in_r}\n" in (HERE.parents[1] / "r_bridge/rpkg/DESCRIPTION").read_text()


@pytest.mark.parametrize("changed", ["g: a! b | c", "f: b a! | c", "f: a! b |", "f: a! b | c d!", "f: a! b! | c"])
def test_a_break_is_seen(changed):
    assert list(breaks(parsed(["f: a! b | c"]), parsed([changed])))
