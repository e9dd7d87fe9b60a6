"""Prints pip's constraints for the oldest release of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    extras = [
        requirement
        for name, listed in project["optional-dependencies"].items()
        if name != "dev"
        for requirement in listed
    ]
    for requirement in project["dependencies"] + extras:
        if bound := re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
