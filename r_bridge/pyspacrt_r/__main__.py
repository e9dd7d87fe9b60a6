"""Prints what the bridge finds. `pyspacrt doctor` runs it as a process of its own, in case R crashes."""

from pyspacrt_r import RUnavailableError, package_version

if __name__ == "__main__":
    try:
        print(f"{'R through rpy2':<20}{package_version('base')}")
    except RUnavailableError as error:
        print(f"{'R through rpy2':<20}not working: {error}")
