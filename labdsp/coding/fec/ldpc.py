"""Low-density parity-check codes. `ldpc_families` builds their matrices."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from labdsp._types import Integer, Mask, Real
from labdsp.coding.fec import _fixed_point, _layered
from labdsp.coding.fec.block_code import BlockCode
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.errors import SettingsError


class Beliefs(NamedTuple):
    """Where belief propagation ended.

    Attributes:
        llr: float32 (frames, n), each bit's ln(P(1)/P(0)), the channel's share included.
        iterations: (frames,), how many each frame took.
        converged: (frames,), whether its decisions satisfy every check.
    """

    llr: Real
    iterations: Integer
    converged: Mask


@dataclass(frozen=True, eq=False)
class Ldpc(BlockCode):
    """An LDPC code with a layered decoder, which updates one check at a time.

    The decoder works on 16 frames in parallel, so it is fastest when it is given many at once. Each
    frame stops when it satisfies every check, and its result does not depend on the other frames.
    For min-sum, `decode` and `correct` work in 16-bit integers on 32 frames, which is about twice
    as fast as `beliefs`. A frame at the very threshold may then decode with only one of them.

    Attributes:
        matrix: The parity-check matrix. Its rows need not be independent.
        decoder: The update rule at the checks: "sum-product" or "min-sum".
        iterations: The largest number of iterations for a frame.
        min_sum_scale: The messages of min-sum are multiplied by this, which is at most 1.

    Examples:
        >>> from labdsp import fec
        >>> code = fec.Ldpc(fec.difference_system(3))
        >>> llr = 4.0 * code.encode(np.ones((1, code.k), int)) - 2
        >>> llr[0, 0] = -1  # one bit arrives wrong
        >>> bool(code.decode(llr).all()), code.beliefs(llr).converged.tolist()
        (True, [True])

    References:
        - R. G. Gallager, IRE Trans. Inf. Theory 8(1), 21 (1962).
        - D. E. Hocevar, "A reduced complexity decoder architecture via layered decoding of LDPC
          codes", IEEE Workshop on Signal Processing Systems (2004).
    """

    matrix: ParityCheck
    decoder: Literal["sum-product", "min-sum"] = "sum-product"
    iterations: int = 40
    min_sum_scale: float = 0.75

    def __post_init__(self) -> None:
        if self.decoder not in ("sum-product", "min-sum"):
            raise SettingsError(
                f"an LDPC decoder is 'sum-product' or 'min-sum', got {self.decoder!r}"
            )
        if self.iterations < 1:
            raise SettingsError(f"iterations must be at least 1, got {self.iterations}")
        if not 0 < self.min_sum_scale <= 1:
            raise SettingsError(f"min_sum_scale must be within (0, 1], got {self.min_sum_scale}")
        if self.matrix.checks >= self.n and not self.k:
            raise SettingsError(f"the matrix has rank {self.n}, which leaves no message bits")

    @property
    def n(self) -> int:
        """Bits in a frame."""
        return self.matrix.n

    @property
    def message_positions(self) -> Integer:
        """(k,), ascending: the places in a frame that hold the message bits."""
        return self.matrix.message_positions

    def beliefs(self, llr: Real) -> Beliefs:
        """Decode frames to soft outputs, as a turbo equaliser needs them.

        Args:
            llr: (frames, n): each received bit's LLR, ln(P(1)/P(0)).

        Returns:
            A named tuple. `llr` is float32 (frames, n) and holds the a posteriori LLRs, which
                include the input. `iterations` (frames,) says how many each frame took, and
                `converged` (frames,) whether it satisfies every check.
        """
        return self._propagate(self._checked(llr))

    def _encode(self, bits: Integer) -> Integer:
        return self.matrix.complete(bits)

    def _correct(self, llr: Real) -> Integer:
        if self.decoder == "min-sum":
            graph = self.matrix.starts, self.matrix.columns
            return _fixed_point.decide(llr, *graph, self.iterations, self.min_sum_scale)
        return (self._propagate(llr).llr > 0).view(np.uint8)

    def _propagate(self, llr: Real) -> Beliefs:
        """Overwrites `llr`."""
        scale = self.min_sum_scale if self.decoder == "min-sum" else None
        starts, columns = self.matrix.starts, self.matrix.columns
        return Beliefs(llr, *_layered.propagate(llr, starts, columns, self.iterations, scale))
