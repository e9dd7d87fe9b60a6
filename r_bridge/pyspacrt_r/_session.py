"""The embedded R. Values cross as bytes (`pyspacrt.io.r_wire`), so no text is ever pasted into R code."""

import os
import shutil
import threading
import warnings
from pathlib import Path
from typing import Any

from pyspacrt._types import Seed

_HERE = Path(__file__).parent
_GET_RPY2 = 'In your pyspacrt checkout, run: pip install ".[r]"  (the extra pyspacrt[r])'
_SOURCES = {
    "spacrt": 'remotes::install_github("Katsevich-Lab/spacrt")',
    "sceptre": 'remotes::install_github("Katsevich-Lab/sceptre")',
}
_start_lock = threading.Lock()
_state: dict[str, Any] = {}


class RUnavailableError(ImportError):
    """R, a matching rpy2 or an R package is missing. The message says how to get it."""


class RError(RuntimeError):
    """R stopped with an error."""


class RWarning(UserWarning):
    """R gave a warning."""


def _import_rpy2() -> Any:
    home = os.environ.get("R_HOME")
    # rpy2 ends the whole process for some of these faults, so they are looked for first.
    if not (Path(home, "library", "base").is_dir() if home else shutil.which("R")):
        raise RUnavailableError(
            "R was not found. Install it (on Debian: apt install r-base), and put it on PATH or set R_HOME."
        )
    if (
        'NAME="reticulate"' in os.environ.get("R_SESSION_INITIALIZED", "")
        and f"PID={os.getpid()}" in os.environ["R_SESSION_INITIALIZED"]
    ):
        raise RUnavailableError(
            "This Python runs inside R, where rpy2 would start a second R. Call the R packages directly."
        )
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of R's environment variables, and of starting in a thread
            rinterface.initr()
    except Exception as error:  # cffi raises its own kinds for a missing symbol
        if isinstance(error, ModuleNotFoundError):
            raise RUnavailableError(f"Calling R needs the package rpy2. {_GET_RPY2}") from error
        advice = 'For R before 4.5: pip install "rpy2==3.5.17". For later R: pip install --upgrade rpy2.'
        raise RUnavailableError(f"rpy2 does not match this R ({error}). {advice}") from error
    finally:
        # R puts the system's libraries first, and child processes would then load the system's libpython.
        os.environ["LD_LIBRARY_PATH"] = libraries or ""
        if libraries is None:
            del os.environ["LD_LIBRARY_PATH"]
    return rinterface


def _started() -> dict[str, Any]:
    with _start_lock:
        if not _state:
            rinterface = _import_rpy2()
            shared = _HERE / "shared" if (_HERE / "shared").is_dir() else _HERE.parent / "rpkg" / "R"
            with rinterface.openrlib.rlock:
                base = rinterface.baseenv
                scope = base["new.env"](parent=base["asNamespace"]("stats"))
                for file in (shared / "columns.R", shared / "wire.R", shared / "sceptre.R", _HERE / "calls.R"):
                    base["sys.source"](str(file), scope)
                _state.update(rinterface=rinterface, respond=scope["respond"])
    return _state


def call_r(
    name: str, *, packages: tuple[str, ...] = (), seed: int | None = None, live: Any = None, **arguments: Any
) -> Any:
    """Run a function of calls.R. `live` is an rpy2 object, which becomes its first argument."""
    from pyspacrt import _checks
    from pyspacrt.io.r_wire import decode, encode

    seed = None if seed is None else _checks.whole_number("seed", seed, 0) % (1 << 31)
    payload = encode({"name": name, "packages": packages, "seed": seed, "arguments": arguments})
    state = _started()
    # R is single-threaded. rpy2's own lock also keeps out other code that uses it.
    with state["rinterface"].openrlib.rlock:
        request = state["rinterface"].ByteSexpVector.from_memoryview(memoryview(payload))
        answer = state["respond"](request, *([] if live is None else [live]))
        reply = decode(answer.memoryview().tobytes())
        del request, answer
    for text in dict.fromkeys(reply["warnings"]):
        warnings.warn(text, RWarning, stacklevel=3)
    if absent := reply.get("absent"):
        how = _SOURCES.get(absent, f'install.packages("{absent}")')
        raise RUnavailableError(f"The R package {absent} is not installed, or does not load. In R, run: {how}")
    if "error" in reply:
        raise RError(reply["error"])
    return reply["value"]


def r_seed(seed: int | None, rng: Seed) -> int | None:
    """The native functions' `rng` may stand for `seed`."""
    from pyspacrt import InputError
    from pyspacrt.scan.outcomes import seed_from

    if seed is not None and rng is not None:
        raise InputError("Give seed or rng, not both.")
    return seed if rng is None else seed_from(rng)


def package_version(name: str) -> str:
    """The version of an R package. Raises RUnavailableError if it cannot be loaded.

    Parameters
    ----------
    name
        The package, or "base" for R itself.

    Returns
    -------
    str
        As "4.2.2".

    Examples
    --------
    >>> import pyspacrt_r
    >>> pyspacrt_r.package_version("base").count(".")
    2
    """
    return call_r("version", packages=(name,), package=name)
