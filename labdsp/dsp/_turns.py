"""A complex exponential that the compiler can vectorise, which the C library's is not."""

import numpy as np

from labdsp._jit import inline


@inline
def cos_sin(turns: float) -> tuple[np.float32, np.float32]:
    """Inside a kernel: the cosine and sine of 2 pi `turns`, to 3e-7 however large `turns` is."""
    half = np.float32(turns - np.rint(turns)) * np.float32(np.pi)
    square = half * half
    cosine = sine = one = np.float32(1)
    for n in (12, 10, 8, 6, 4, 2):
        cosine = one - cosine * square * np.float32(1 / (n * (n - 1)))
        sine = one - sine * square * np.float32(1 / (n * (n + 1)))
    sine *= half
    return one - (sine + sine) * sine, (sine + sine) * cosine
