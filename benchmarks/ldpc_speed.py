"""LDPC decoding against the `ldpc` package's, in edge updates a second on one thread.

The code is regular, with 4000 bits, 400 checks and column weight 4. The noise is too strong for it,
so frames run all 20 iterations. Ours is timed from ratios to beliefs; of theirs only `decode` is.
"""

import functools

import ldpc
import numpy as np
import scipy.sparse

from benchmarks.harness import Row, best_times
from labdsp.fec import Ldpc, ParityCheck

BITS, CHECKS, WEIGHT, ITERATIONS, FRAMES = 4000, 400, 4, 20, 128
METHODS = {"min-sum": "minimum_sum", "sum-product": "product_sum"}


def regular_matrix(rng):
    band = CHECKS // WEIGHT
    rows = [band * index + rng.permutation(BITS) % band for index in range(WEIGHT)]
    return ParityCheck.of_ones(np.array(rows), np.arange(BITS), (CHECKS, BITS))


def run():
    rng = np.random.default_rng(0)
    matrix, snr = regular_matrix(rng), 10**0.2
    llr = 4 * snr * (rng.normal(size=(FRAMES, BITS)) / np.sqrt(2 * snr) - 1)
    sparse = scipy.sparse.csr_matrix(matrix.to_dense())
    syndrome = (sparse @ (llr[0] > 0) % 2).astype(np.uint8)
    for name, method in METHODS.items():
        ours = Ldpc(matrix, name, ITERATIONS)
        theirs = ldpc.BpDecoder(
            sparse,
            error_channel=(1 / (1 + np.exp(np.abs(llr[0])))).tolist(),
            max_iter=ITERATIONS,
            bp_method=method,
            ms_scaling_factor=ours.min_sum_scale,
        )
        our_s, their_s = best_times(
            functools.partial(ours.beliefs, llr), functools.partial(theirs.decode, syndrome)
        )
        our_rate = ours.beliefs(llr).iterations.sum() * sparse.nnz / our_s
        their_rate = theirs.iter * sparse.nnz / their_s
        rates = f"{our_rate / 1e6:.0f} M edge updates/s against {their_rate / 1e6:.0f} M"
        yield Row(f"Layered {name}", our_rate / their_rate, "times", rates, at_least=10)
