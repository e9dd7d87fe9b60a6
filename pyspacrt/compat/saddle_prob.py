"""SPAtest's two-sided p-value of one score."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import OptionalVector, Vector
from pyspacrt.compat.r_names import RList, takes_dotted_names
from pyspacrt.compat.splines import chosen_nodes
from pyspacrt.kernels.tails.cgf import Terms, cgf_slopes
from pyspacrt.procedures.fastspa import spatest_result
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.options import TailOptions

OUTPUTS = ("P", "metaZ", "metaGC", "metaspline")
FIRST_NODES = (-100.0, -10.0, -1.0, 1.0, 10.0, 100.0)


@dataclass(frozen=True)
class Rules:
    cutoff: float | None
    """None is the Berry-Esseen rule."""
    alpha: float
    log_p: bool = False
    nodes: np.ndarray | None = None
    """None if no spline is wanted."""
    moves_nodes: bool = False

    @classmethod
    def of(
        cls, cutoff: Any, alpha: float, log_p: bool, output: str = "P", fixed: Any = None, start: Any = None
    ) -> "Rules":
        least = None if cutoff == "BE" else max(_checks.number("Cutoff (or 'BE')", cutoff), 0.1)
        nodes = None
        if _checks.choice("output", output, OUTPUTS) == "metaspline":
            given = next(given for given in (fixed, start, FIRST_NODES) if given is not None)
            nodes = np.setdiff1d(_checks.vector("The nodes", np.atleast_1d(given)), [0.0])
        return cls(least, _checks.number("alpha", alpha, 0, 1), bool(log_p), nodes, fixed is None)


def score_fields(total: WeightedSum, score: float, rules: Rules) -> RList:
    result = normal = evaluate(total, score, TailOptions(tail="normal"))
    if normal.status == "ok" and abs(normal.z) >= (rules.cutoff or _berry_esseen_cutoff(total, rules.alpha)):
        # SPAtest compares whatever it reports, so on the log scale its rule of 1,000 never applies.
        result = spatest_result(total, score, TailOptions(), distrust=not rules.log_p)
    reported = [found.log_pvalue if rules.log_p else found.pvalue for found in (result, normal)]
    fields = RList(
        {"p.value": reported[0], "p.value.NA": reported[1], "Is.converge": result.status == "ok", "Score": score}
    )
    if rules.nodes is not None:
        fields |= {
            "splfun": _spline_table(total, rules.nodes, rules.moves_nodes),
            "var": total.variance * total.unit**2,
        }
    return fields


def _berry_esseen_cutoff(total: WeightedSum, alpha: float) -> float:
    """The |z| below which the Berry-Esseen bound (constant 0.56) keeps a normal p-value above `alpha`."""
    variance = total.law.variance
    level = 0.56 * (np.abs(total.weights) ** 3 @ (variance * (1 - 2 * variance))) / total.sd**3 + alpha / 2
    return 0.01 if level >= 0.496 else -NormalDist().inv_cdf(level)


def _spline_table(total: WeightedSum, nodes: np.ndarray, moves_nodes: bool) -> np.ndarray:
    def slopes(terms: tuple, tilts: np.ndarray) -> np.ndarray:
        return (np.array([cgf_slopes(*terms[:2], t * total.unit) for t in tilts]) * [total.unit, total.unit**2]).T

    tested = total._saddlepoint_terms(0.0)
    whole = total.law._terms(total.weights, None, 0.0)
    if moves_nodes:
        nodes = chosen_nodes(nodes, lambda tilts: slopes(tested, tilts), lambda tilts: slopes(whole, tilts))
    nodes = nodes[nodes != 0]
    return np.column_stack([nodes, *slopes(tested, nodes)])


class _WithNormalRest(WeightedSum):
    """The saddlepoint sees the terms of `carriers`, and one normal term with the rest of the variance."""

    def __init__(self, law: Bernoulli, weights: np.ndarray, carriers: tuple[Bernoulli, np.ndarray]) -> None:
        super().__init__(law, weights)
        self._carrier_law, self._carrier_weights = carriers[0], carriers[1] / self.unit

    def _saddlepoint_terms(self, argument: float) -> tuple[Terms, np.ndarray, float]:
        terms, series, limit = self._carrier_law._terms(self._carrier_weights, None, argument)
        rest = max(self.variance - self._carrier_weights**2 @ self._carrier_law.variance, 0.0)
        return terms, series + rest * (np.arange(series.size) == 2), limit


def _law_and_weights(mu: Vector, g: Vector, names: tuple[str, str]) -> tuple[Bernoulli, np.ndarray]:
    weights = _checks.vector(names[1], np.atleast_1d(g))
    chances = _checks.vector(names[0], np.full(weights.size, mu) if np.size(mu) == 1 else mu, weights.size)
    _checks.require(names[0], chances, (chances >= 0) & (chances <= 1), "lie between 0 and 1")
    return Bernoulli(chances), weights


def _centred(q: Vector, law: Bernoulli, weights: np.ndarray) -> float:
    return _checks.vector("q", np.ravel(q), 1).item() - math.fsum(law.mean * weights)


@takes_dotted_names
def Saddle_Prob(
    q: float,
    mu: Vector,
    g: Vector,
    Cutoff: float | str = 2,
    alpha: float = 5e-8,
    output: str = "P",
    nodes_fixed: OptionalVector = None,
    nodes_init: OptionalVector = None,
    log_p: bool = False,
) -> dict[str, Any]:
    """The two-sided saddlepoint p-value of the score sum(g * y), for Bernoulli y.

    Parameters
    ----------
    q
        The observed score, not centred.
    mu
        The null model's probabilities.
    g
        The genotypes, adjusted for the covariates.
    Cutoff
        A smaller |z| gets the normal p-value. "BE" chooses it from the Berry-Esseen bound.
    alpha
        The level that "BE" protects.
    output
        "metaspline" adds `splfun` (columns of nodes, K' and K'') and `var`. "P", "metaZ" and "metaGC" add nothing.
    nodes_fixed, nodes_init
        The spline's nodes, or those from which to start choosing them.
    log_p
        Whether to give natural logarithms of the p-values.

    Returns
    -------
    dict
        `p.value`, `p.value.NA` (normal), `Is.converge` and the centred `Score`.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> round(ps.compat.Saddle_Prob(5, [0.01] * 100, [1] * 100)["p.value"], 4)
    0.0016
    """
    law, weights = _law_and_weights(mu, g, ("mu", "g"))
    rules = Rules.of(Cutoff, alpha, log_p, output, nodes_fixed, nodes_init)
    return score_fields(WeightedSum(law, weights), _centred(q, law, weights), rules)


@takes_dotted_names
def Saddle_Prob_fast(
    q: float,
    g: Vector,
    mu: Vector,
    gNA: Vector,
    gNB: Vector,
    muNA: Vector,
    muNB: Vector,
    Cutoff: float | str = 2,
    alpha: float = 5e-8,
    output: str = "P",
    nodes_fixed: OptionalVector = None,
    nodes_init: OptionalVector = None,
    log_p: bool = False,
) -> dict[str, Any]:
    """`Saddle_Prob`, with one normal term for the non-carriers.

    Parameters
    ----------
    q
        The observed score, not centred.
    g, mu
        Everyone's adjusted genotypes, and their probabilities under the null model.
    gNA, muNA
        Those of the non-carriers. As in SPAtest, they are implied by the others, and not used.
    gNB, muNB
        Those of the carriers.
    Cutoff
        A smaller |z| gets the normal p-value. "BE" chooses it from the Berry-Esseen bound.
    alpha
        The level that "BE" protects.
    output
        "metaspline" adds `splfun` (columns of nodes, K' and K'') and `var`. "P", "metaZ" and "metaGC" add nothing.
    nodes_fixed, nodes_init
        The spline's nodes, or those from which to start choosing them.
    log_p
        Whether to give natural logarithms of the p-values.

    Returns
    -------
    dict
        `p.value`, `p.value.NA` (normal), `Is.converge` and the centred `Score`.

    Examples
    --------
    >>> import numpy as np, pyspacrt as ps
    >>> g, mu = np.r_[np.ones(20), np.full(980, -0.02)], np.full(1000, 0.05)
    >>> ps.compat.Saddle_Prob_fast(4, g, mu, g[20:], g[:20], mu[20:], mu[:20])["p.value"] < 0.01
    True
    """
    law, weights = _law_and_weights(mu, g, ("mu", "g"))
    total = _WithNormalRest(law, weights, _law_and_weights(muNB, gNB, ("muNB", "gNB")))
    rules = Rules.of(Cutoff, alpha, log_p, output, nodes_fixed, nodes_init)
    return score_fields(total, _centred(q, law, weights), rules)
