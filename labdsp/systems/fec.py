"""Forward error correction on the bench, for any system that sends a periodic stream of bits.

A period starts with as many interleaver blocks as fit, and random bits fill the rest. A transmitter
calls `design`, `Fec.fill` and `Fec.arrays`; a receiver calls `restore` and feeds a `FrameCounter`.
`systems.payload` does both for one stream of bits.

Import this module only where `[fec]` is set, so that other captures do not pay for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Array, Integer, Real
from labdsp.coding.fec import ldpc_families
from labdsp.coding.fec.bch import Bch
from labdsp.coding.fec.block_code import BlockCode
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.coding.fec.reed_solomon import ReedSolomon
from labdsp.coding.fec.repeat_accumulate import SHORT_FRAME, repeat_accumulate, substitute_addresses
from labdsp.errors import DecodeError, SettingsError
from labdsp.systems.fec_settings import LDPC_DECODER_KEYS, FecSettings
from labdsp.systems.files import Files

_USUAL_BLOCK_BITS = 4096
"""Short frames are interleaved in blocks of about this size, which breaks up a codeword's burst."""


@dataclass(frozen=True, eq=False)
class Fec:
    """A code and its interleaver.

    Attributes:
        settings: With every default filled in. Store these, so that old files keep their meaning.
        code: With its decoder.
        interleaver: Over one block of whole frames.
        message_positions: The code's; stored, which spares a receiver the elimination.
    """

    settings: FecSettings
    code: BlockCode
    interleaver: Interleaver
    message_positions: Integer

    @property
    def rate(self) -> float:
        """The code's."""
        return len(self.message_positions) / self.code.n

    def frames_in(self, bits: int) -> int:
        """How many frames a period of `bits` holds."""
        return bits // self.interleaver.size * self.interleaver.size // self.code.n

    def fill(self, bits: int, rng: np.random.Generator) -> Integer:
        """uint8 (bits,): one period, with random messages."""
        period = rng.integers(2, size=bits, dtype=np.uint8)
        messages = rng.integers(2, size=(self.frames_in(bits), self.code.k), dtype=np.uint8)
        blocks = self.code.encode(messages).reshape(-1, self.interleaver.size)
        period[: blocks.size] = self.interleaver.interleave(blocks).ravel()
        return period

    def arrays(self) -> dict[str, Array]:
        """What `restore` needs beside the settings."""
        arrays: dict[str, Array] = {
            "fec/permutation": self.interleaver.permutation.astype(np.int32),
            "fec/message_positions": self.message_positions.astype(np.int32),
        }
        if isinstance(self.code, Ldpc):
            matrix = self.code.matrix
            arrays["fec/check_starts"], arrays["fec/check_bits"] = matrix.starts, matrix.columns
        return arrays

    def __str__(self) -> str:
        settings, depth = self.settings, self.interleaver.size // self.code.n
        n, k = self.code.n, len(self.message_positions)
        if isinstance(self.code, ReedSolomon):
            n, k = self.code.frame_bytes, self.code.message_bytes
        parts = [f"{settings.family} ({n}, {k})"]
        if settings.decoder:
            limit = f" of up to {settings.iterations} iterations" if settings.iterations else ""
            parts.append(f"{settings.decoder} decoder{limit}")
        if settings.interleaver == "none":
            return ", ".join([*parts, "no interleaver"])
        return ", ".join([*parts, f"{settings.interleaver} interleaver of depth {depth}"])


def design(
    settings: FecSettings,
    files: Callable[[], Files],
    period_bits: int,
    rng: np.random.Generator,
    period_key: str = "period_s",
) -> Fec:
    """Build what the settings describe.

    Args:
        settings: The `[fec]` table.
        files: `SettingsWithFiles.files`, called only if the table names one.
        period_bits: The shortest period that has to hold a block.
        rng: Draws a random interleaver.
        period_key: The setting that makes the period longer.
    """
    try:
        code = _code(settings, lambda: _matrix(settings, files))
    except SettingsError as error:
        raise SettingsError(f"fec: {error}") from None
    usual = 1 if settings.interleaver == "none" else min(_USUAL_BLOCK_BITS, period_bits) // code.n
    depth = settings.interleaver_frames or max(1, usual)
    if depth * code.n > period_bits:
        raise SettingsError(
            f"fec: a block of {depth} x {code.n} bits does not fit the {period_bits} that a scheme "
            f"sends in a period: make {period_key} over {depth * code.n / period_bits:.2f} times "
            "as long, or choose a shorter code or fewer interleaver_frames"
        )
    if settings.interleaver == "random":
        interleaver = Interleaver.random(depth * code.n, rng)
    else:
        interleaver = Interleaver.block(depth, code.n)
    chosen = {key: getattr(code, key) for key in LDPC_DECODER_KEYS if hasattr(code, key)}
    if settings.decoder != "min-sum":
        chosen.pop("min_sum_scale", None)
    if isinstance(code, ReedSolomon):
        chosen = {"n": code.frame_bytes, "k": code.message_bytes}
    filled = settings.replace(**chosen, interleaver_frames=depth)
    return Fec(filled, code, interleaver, code.message_positions)


def restore(settings: FecSettings, arrays: Mapping[str, Array]) -> Fec:
    """The inverse of `Fec.arrays`. An LDPC code is the stored matrix, whatever its family."""
    try:
        interleaver = Interleaver(arrays["fec/permutation"])
        n = interleaver.size // (settings.interleaver_frames or 1)
        code = _code(
            settings, lambda: ParityCheck(n, arrays["fec/check_starts"], arrays["fec/check_bits"])
        )
        return Fec(settings, code, interleaver, arrays["fec/message_positions"])
    except KeyError as missing:
        raise DecodeError(f"the transmit data is incomplete: it lacks {missing}") from None


def _code(settings: FecSettings, matrix: Callable[[], ParityCheck]) -> BlockCode:
    if settings.family == "bch":
        return Bch(**settings.given("n", "k", "decoder"))
    if settings.family == "reed-solomon":
        names = {"n": "frame_bytes", "k": "message_bytes"}
        return ReedSolomon(**{names[key]: value for key, value in settings.given(*names).items()})
    return Ldpc(matrix(), **settings.given(*LDPC_DECODER_KEYS))


def _matrix(settings: FecSettings, files: Callable[[], Files]) -> ParityCheck:
    given = settings.given("file", "n", "k", "t", "orders")
    match settings.family:
        case "difference-system":
            return ldpc_families.difference_system(given["t"], settings.circulants)
        case "product":
            planes = [ldpc_families.affine_plane(order) for order in given["orders"]]
            return ldpc_families.product_of_designs(planes, settings.classes)
        case "girth-8":
            return ldpc_families.girth_8()
        case "repeat-accumulate":
            return repeat_accumulate(substitute_addresses(given["k"]))
        case "address-table":
            return files().address_table(given["file"], given.get("n", SHORT_FRAME))
        case _:
            return files().alist(given["file"])


class FrameCounter:
    """Decodes the whole blocks of a record, which may come in pieces, and counts their errors."""

    def __init__(self, fec: Fec, sent: Integer) -> None:
        """`sent` is one period of bits, used only for the comparison."""
        self._fec, self._period = fec, len(sent)
        size = fec.interleaver.size
        blocks = fec.interleaver.deinterleave(sent[: len(sent) // size * size].reshape(-1, size))
        self._messages = blocks.reshape(len(blocks), -1, fec.code.n)[..., fec.message_positions]
        self._left: Real | None = None
        self._next = 0
        self.frames = self.frame_errors = self.errors = 0

    def add(self, llr: Real, start: int) -> list[tuple[int, Integer]]:
        """Take the next stretch of the record.

        Args:
            llr: (copies, bits), consecutive and in the order of sending. Copies, such as the two
                sidebands of a Hermitian signal, are decoded apart.
            start: The place of its first bit in the period. A block that began in the last
                stretch is finished if this one follows without a gap.

        Returns:
            Each block that was decoded: its place in `llr`, which is negative if it began before,
            and its corrected bits (copies, bits) in the order of sending.
        """
        fec, size, given = self._fec, self._fec.interleaver.size, llr.shape[1]
        if self._left is not None and (start - self._next) % self._period == 0:
            llr, start = np.concatenate([self._left, llr], axis=1), start - self._left.shape[1]
        start %= self._period
        stop = start + llr.shape[1]
        self._left, self._next = llr[:, 1 - size :].copy(), stop  # too short for a whole block

        blocks = len(self._messages)
        firsts = np.add.outer(np.arange(0, stop, self._period), size * np.arange(blocks)).ravel()
        whole = np.flatnonzero((firsts >= start) & (firsts + size <= stop))
        if not len(whole):
            return []
        received = np.stack([llr[:, first : first + size] for first in firsts[whole] - start], 1)
        words = fec.code.correct(fec.interleaver.deinterleave(received).reshape(-1, fec.code.n))
        sent = self._messages[whole % blocks]
        decoded = words.take(fec.message_positions, axis=1).reshape(len(llr), *sent.shape)
        errors = np.count_nonzero(decoded != sent, axis=-1)
        self.frames += errors.size
        self.frame_errors += int(np.count_nonzero(errors))
        self.errors += int(errors.sum())
        corrected = fec.interleaver.interleave(words.reshape(len(llr), -1, size)).swapaxes(0, 1)
        return list(zip((firsts[whole] - stop + given).tolist(), corrected, strict=True))

    def figures(self) -> dict[str, Any]:
        """By their JSON keys; all None if the record held no whole block."""
        bits = self.frames * len(self._fec.message_positions)
        figures = {
            "post_fec_bits": bits,
            "post_fec_errors": self.errors,
            "post_fec_ber": self.errors / max(bits, 1),
            "frames": self.frames,
            "frame_errors": self.frame_errors,
        }
        return figures if self.frames else dict.fromkeys(figures)

    def warnings(self, name: str) -> list[str]:
        """Why the scheme of this name has no figures, if it has none."""
        if self.frames:
            return []
        return [
            f"the record holds no whole FEC frame of {name} (an interleaved block has "
            f"{self._fec.interleaver.size} bits), so nothing is counted after FEC: "
            "take a longer record"
        ]
