"""Small sums as the tails' kernels take them, and their distributions by other means."""

from contextlib import contextmanager

import mpmath as mp
import numpy as np
import pytest

from pyspacrt import laws
from pyspacrt.kernels.tails import block_inversion, cgf, characteristic, chi_squares, series, split
from pyspacrt.kernels.tails.block_exact import EXACT, block_exact_tails
from pyspacrt.kernels.tails.block_saddlepoint import SADDLEPOINT, block_saddlepoints
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.split import Fineness, Sum


@contextmanager
def uncompiled():
    """These modules' kernels run as Python. The package calls most only from other kernels, so a test that called one
    would have to compile it again, with all that it calls."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (block_inversion, cgf, characteristic, chi_squares, series, split):
            for name, value in vars(module).items():
                if name == "use_wide_vectors":
                    patch.setattr(module, name, lambda: None)
                elif hasattr(value, "py_func") and ".tails." in value.__module__ and name != "largest_magnitude":
                    patch.setattr(module, name, value.py_func)  # That one reads bits, which only compiled code can.
        yield


def count_sum(weights, means, shapes=0.0):
    """Counts with the variances mean (1 - shape): Poisson ones by default, and binomial ones for a positive shape."""
    weights, means, shapes = (np.array(x, float) for x in np.broadcast_arrays(np.atleast_1d(weights), means, shapes))
    terms = Terms(weights, (means * (1 - shapes))[None], shapes[None], np.empty(0, np.int32), np.empty(0))
    return Sum(terms, np.empty((0, 9)), 1.0)


def table_sum(weights, copies, values, masses):
    """Term i is the total of copies[i] draws from one table."""
    weights, copies = (np.array(x, float) for x in np.broadcast_arrays(np.atleast_1d(weights), copies))
    law = laws.Categorical(values, masses)
    terms = law._terms(weights, None, 0.0).terms._replace(copies=copies)
    return Sum(terms, law._table_cumulants, law._reach)


def _standard_deviation(whole):
    terms = whole.terms
    variances = terms.copies * whole.cumulants[0, 2] if terms.table_of.size else terms.first[0]
    return np.sqrt(terms.weights**2 @ variances)


def _as_a_block(whole, s):
    """The third moments, which only the Lyapunov ratio needs; the spans; and z."""
    size = whole.terms.weights.size
    return np.ones(size), np.array([[0, size]]), np.array([s / _standard_deviation(whole)])


def saddlepoint(whole, s, small=0.4, bin_width=1e-12, errors=(0, 0, 0), mirror_gap=np.inf):
    """The SADDLEPOINT record of the centred sum s."""
    out, fineness = np.zeros(1, SADDLEPOINT), Fineness(small, bin_width)
    block_saddlepoints(whole, *_as_a_block(whole, s), np.array([errors], float), mirror_gap, fineness, False, out)
    return out[0]


def exact(whole, s, errors=(0, 0, 0), most_atoms=0.02):
    """P(S >= s) by `block_exact_tails`, its relative error, and that from atoms."""
    out, floors, errors = np.zeros(1, EXACT), np.full(1, -np.inf), np.array([errors], float)
    block_exact_tails(whole, whole, *_as_a_block(whole, s), np.ones(1), floors, errors, most_atoms, out)
    return np.exp(out["log_tail"][0]), out["error"][0], out["atoms"][0]


@mp.workdps(40)
def lugannani_rice(log_mgf, s, start):
    """The formula's tail away from zero, in 40 digits. `start` is a guess at the saddlepoint."""
    t = mp.findroot(lambda t: mp.diff(log_mgf, t) - s, start)
    r, u = mp.sqrt(2 * (t * s - log_mgf(t))), abs(t) * mp.sqrt(mp.diff(log_mgf, t, 2))
    return mp.ncdf(-r) + mp.npdf(r) * (1 / u - 1 / r)


def poisson_cgf(mean):
    return lambda t: mean * (mp.expm1(t) - t)


def lattice_tail(log_mgf, cutoff, t=0.0, size=1 << 16):
    """P(X >= cutoff) for a whole-numbered X, by an FFT of its masses under the tilt t.

    `log_mgf` gives log E exp(u X) for a complex vector u. Under the tilt, X must stay within size / 2 of the cutoff.
    """
    u = t - 2j * np.pi * np.arange(size // 2 + 1) / size
    logs = log_mgf(u) - u * cutoff
    masses = np.fft.irfft(np.exp(logs - logs[0]))[: size // 2]
    return np.exp(logs[0].real) * (masses @ np.exp(-t * np.arange(size // 2)))


def poisson_tail(weights, means, cutoff, t=0.0, size=1 << 16):
    """`lattice_tail` for Poisson counts with whole weights."""
    weights, means = np.broadcast_arrays(weights, means)
    rates = np.bincount(weights % size, means * np.exp(t * weights), size)
    return lattice_tail(lambda _: np.fft.rfft(rates) - means.sum(), cutoff, t, size)
