"""R from Python: R's GLM fitters, and the packages spacrt, SPAtest and sceptre. R starts at the first call."""

from pyspacrt_r._fitters import glm, glm_nb, glmnet, score_test
from pyspacrt_r._peers import GCM, ScoreTest_SPA, dCRT, spaCRT
from pyspacrt_r._sceptre import from_sceptre, sceptre
from pyspacrt_r._session import RError, RUnavailableError, RWarning, package_version

__all__ = [
    "GCM",
    "RError",
    "RUnavailableError",
    "RWarning",
    "ScoreTest_SPA",
    "dCRT",
    "from_sceptre",
    "glm",
    "glm_nb",
    "glmnet",
    "package_version",
    "sceptre",
    "score_test",
    "spaCRT",
]
