"""What the parts of the speed benchmark share."""

from pathlib import Path
from typing import Any

import pyspacrt_r
from validation.harness import Study


class Benchmark:
    def __init__(self, study: Study, folder: Path) -> None:
        self.study, self.folder, self.rows = study, folder, list[dict[str, Any]]()

    def ratio(self, workload: str, ours: float, peer: str, theirs: float, low: float) -> None:
        self.rows.append(
            {"workload": workload, "seconds": ours, "peer": peer, "peer_seconds": theirs, "times_faster": theirs / ours}
        )
        self.study.check(f"{workload}: speed over {peer} ({ours:.3g} s against {theirs:.3g} s)", theirs / ours, low=low)

    def has_r(self, package: str) -> bool:
        try:
            self.study.versions[package] = pyspacrt_r.package_version(package)
        except pyspacrt_r.RUnavailableError as error:
            self.study.skip(f"the comparison with R's {package}", error)
        return package in self.study.versions
