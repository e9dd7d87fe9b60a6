"""The R packages spacrt and SPAtest: their arguments, fields and conventions, computed natively.

docs/r_reference.md lists where these differ from the originals on purpose.
"""

from pyspacrt.compat.null_model import ScoreTest_wSaddleApprox_NULL_Model
from pyspacrt.compat.saddle_prob import Saddle_Prob, Saddle_Prob_fast
from pyspacrt.compat.spacrt import GCM, dCRT, spaCRT
from pyspacrt.compat.spameta import SPAmeta
from pyspacrt.compat.spatest import ScoreTest_SPA, ScoreTest_SPA_wMeta

__all__ = [
    "GCM",
    "SPAmeta",
    "Saddle_Prob",
    "Saddle_Prob_fast",
    "ScoreTest_SPA",
    "ScoreTest_SPA_wMeta",
    "ScoreTest_wSaddleApprox_NULL_Model",
    "dCRT",
    "spaCRT",
]
