"""An R formula, which R evaluates whenever a run needs its design. The other side is r_bridge/rpkg/R/formulas.R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.models.formula import ForeignFormula

AskR = Callable[[dict[str, Any]], Any]


def formula_of_r(ask_r: AskR, text: str, variables: np.ndarray, shadowed: np.ndarray) -> ForeignFormula:
    """R keeps the formula itself, with its environment. It is sent the columns, and its positions count from 1."""

    def evaluate(frame: pd.DataFrame, rows: dict[str, Any]) -> pd.DataFrame:
        table_rows = rows["table_rows"]
        answer = ask_r(
            {
                "columns": frame.reset_index(drop=True),
                "barcodes": frame.index.to_numpy(dtype=object),
                "cells": rows["cells"] + 1,
                "n_cells": rows["n_cells"],
                "table_rows": None if table_rows is None else table_rows + 1,
            }
        )
        if "error" in answer:
            raise InputError(answer["error"])
        design = answer["design"]
        return design.set_axis(frame.index).set_axis(design.columns.astype(str), axis=1)

    return ForeignFormula(text, variables, shadowed, evaluate)
