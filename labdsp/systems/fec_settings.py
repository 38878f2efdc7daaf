"""The `[fec]` table of any system's transmitter settings. `systems.fec` acts on it."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings

LDPC_DECODER_KEYS = ("decoder", "iterations", "min_sum_scale")
_COMMON_KEYS = ("family", "interleaver", "interleaver_frames")
_FAMILY_KEYS = {  # those that it needs, and those that it may have
    "bch": (("n", "k"), ("decoder",)),
    "reed-solomon": ((), ("n", "k")),
    "difference-system": (("t",), ("circulants", *LDPC_DECODER_KEYS)),
    "product": (("orders",), ("classes", *LDPC_DECODER_KEYS)),
    "girth-8": ((), LDPC_DECODER_KEYS),
    "repeat-accumulate": (("k",), LDPC_DECODER_KEYS),
    "address-table": (("file",), ("n", *LDPC_DECODER_KEYS)),
    "alist": (("file",), LDPC_DECODER_KEYS),
}
_LONGEST_PRODUCT = 1 << 17


class FecSettings(Settings):
    """An error-correcting code, its decoder and its interleaver.

    What is left out takes the code's own default.

    Attributes:
        family: Decides which of the other keys apply.
        n: A frame's length, in bits, or in bytes for Reed-Solomon.
        k: The message's length, likewise.
        t: A difference system's number of sets.
        circulants: How many of those sets to use.
        orders: Those of the affine planes in a product.
        classes: How many of their classes to use.
        file: An alist file or an address table.
        decoder: "hard" or "soft" for BCH; "sum-product" or "min-sum" for LDPC.
        iterations: The most that an LDPC frame gets.
        min_sum_scale: Min-sum's messages are multiplied by this.
        interleaver: The order in which the bits of a block of frames are sent.
        interleaver_frames: Frames in such a block.

    Example:
        >>> fec = FecSettings(family="bch", n=63, k=45)
    """

    family: Literal[
        "bch",
        "reed-solomon",
        "difference-system",
        "product",
        "girth-8",
        "repeat-accumulate",
        "address-table",
        "alist",
    ]
    n: int | None = Field(default=None, ge=1, le=1 << 20)
    k: int | None = None
    t: int | None = Field(default=None, le=100)
    circulants: int | None = None
    orders: tuple[int, ...] | None = None
    classes: int | None = None
    file: str | None = Field(default=None, min_length=1)
    decoder: Literal["hard", "soft", "sum-product", "min-sum"] | None = None
    iterations: int | None = Field(default=None, le=10_000)
    min_sum_scale: float | None = None
    interleaver: Literal["random", "block", "none"] = "random"
    interleaver_frames: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _FAMILY_KEYS[self.family]
        given = [key for key, value in self if value is not None]
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f"the {self.family} family needs {' and '.join(missing)}")
        if stray := [key for key in given if key not in (*_COMMON_KEYS, *needed, *optional)]:
            raise ValueError(
                f"{stray[0]} does not apply to the {self.family} family, "
                f"which takes {', '.join([*needed, *optional])}"
            )
        if self.min_sum_scale is not None and self.decoder != "min-sum":
            raise ValueError('min_sum_scale needs decoder = "min-sum"')
        if self.interleaver == "none" and (self.interleaver_frames or 1) > 1:
            raise ValueError('interleaver_frames contradicts interleaver = "none"')
        if self.orders and not 0 < math.prod(self.orders) ** 2 <= _LONGEST_PRODUCT:
            raise ValueError(
                f"orders {list(self.orders)} give frames of {math.prod(self.orders) ** 2} bits; "
                f"from 1 to {_LONGEST_PRODUCT} are possible"
            )
        return self

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of `keys` that have a value.

        Args:
            *keys: Names of settings.
        """
        return {key: value for key, value in self if key in keys and value is not None}
