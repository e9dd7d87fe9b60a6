"""Running an R script with this checkout's R package, and this Python behind it."""

import os
import subprocess
import sys
from pathlib import Path

_PACKAGE = Path(__file__).parents[2] / "r_bridge" / "rpkg"


def run_with_our_package(script: Path, folder: Path, *arguments: object) -> None:
    """The script runs in `folder`, where the package is also installed."""
    library = folder / "library"
    # rpy2 sets R's variables for the R that it has started, which would mislead another.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    libraries = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))
    environment |= {"R_LIBS": libraries, "RETICULATE_PYTHON": sys.executable, "OPENBLAS_NUM_THREADS": "1"}
    commands = [["Rscript", str(script), *map(str, arguments)]]
    if not library.exists():
        library.mkdir()
        commands.insert(0, ["R", "CMD", "INSTALL", "-l", str(library), str(_PACKAGE)])
    for command in commands:
        done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
