"""The report of LOCO predictions."""

from pyspacrt.report import page
from pyspacrt.report.runs import Report
from pyspacrt.scan.stored import StoredRun

_HEADINGS = {
    "n": "samples",
    "n_cases": "cases",
    "n_variants": "variants",
    "cv_r_squared": "cross-validated R²",
    "prediction_sd": "SD of the prediction",
}


class LocoReport(Report):
    def __init__(self, run: StoredRun) -> None:
        super().__init__(run)
        self._table = run.table("results")

    def lines(self) -> list[str]:
        lines = list(self.summary["notes"])
        for row in self._table[self._table["status"] == "ok"].itertuples():
            source = f"{row.n_variants:,.0f} variants"
            if row.prediction_sd == 0:
                lines.append(f"{row.trait}: the {source} do not predict it, so its predictions are 0.")
                continue
            line = f"{row.trait}: cross-validated R squared {row.cv_r_squared:.3g} beyond the covariates, from {source}"
            if row.family != "gaussian":
                unit = "log hazard" if row.family == "survival" else "log odds"
                line += f"; the predicted {unit} has the SD {row.prediction_sd:.2g}"
            lines.append(f"{line}.")
        return lines

    def top_hits(self) -> str:
        return page.table(self._table.rename(columns=_HEADINGS))

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        usage = "To test variants given these predictions, use --method regenie --loco with this folder's pred.list."
        return [page.heading("Accuracy"), self.top_hits(), page.paragraph(usage)]
