"""Repeat-accumulate LDPC codes, described by address tables as in the DVB standards."""

import itertools
from collections.abc import Sequence

import numpy as np

from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.errors import SettingsError

SHORT_FRAME = 16200
GROUP = 360
"""Message bits that share one line of an address table."""

_HEAVY_GROUPS = {
    k: groups
    for low, high, groups in (
        (3240, 5040, 4),
        (5400, 11160, 5),
        (11520, 12240, 4),
        (12600, 13320, 3),
        (13680, 14040, 2),
    )
    for k in range(low, high + 1, GROUP)
}
_HEAVY, _LIGHT = 12, 3


def repeat_accumulate(addresses: Sequence[Sequence[int]], n: int = SHORT_FRAME) -> ParityCheck:
    """The matrix of a repeat-accumulate LDPC code, from an address table as in the DVB standards.

    Bit m of a line's 360 bits joins the check (x + m q) mod (n - k) for each address x of that
    line, with q = (n - k) / 360.

    Args:
        addresses: One line for each 360 message bits, so the number of lines sets k.
        n: Bits in a frame, a multiple of 360.

    Returns:
        A matrix of n - k checks and n bits, with the message first.

    Examples:
        >>> from labdsp import fec
        >>> matrix = fec.repeat_accumulate([[0, 11, 302]], n=1080)
        >>> matrix.checks, matrix.n
        (720, 1080)

    References:
        ETSI EN 302 307 (DVB-S2), for the structure.
    """
    k = GROUP * len(addresses)
    checks = n - k
    if n % GROUP or not 0 < k < n:
        raise SettingsError(
            f"n must be a multiple of {GROUP} above the {k} message bits that "
            f"{len(addresses)} lines of addresses stand for, got {n}"
        )
    parity, member = np.arange(checks), np.arange(GROUP)
    rows, columns = [parity, parity[1:]], [k + parity, k + parity[:-1]]
    for group, line in enumerate(addresses):
        if len(set(line)) < len(line) or not len(line):
            raise SettingsError(f"line {group + 1} of the addresses is empty or repeats one")
        for address in line:
            if not 0 <= address < checks:
                raise SettingsError(
                    f"address {address} in line {group + 1} is outside the {checks} checks "
                    f"of a code with n = {n} and {len(addresses)} lines"
                )
            rows.append((address + member * (checks // GROUP)) % checks)
            columns.append(GROUP * group + member)
    return ParityCheck.of_ones(np.concatenate(rows), np.concatenate(columns), (checks, n))


def substitute_addresses(k: int) -> list[list[int]]:
    """An address table for a repeat-accumulate code of 16200 bits, without 4-cycles.

    The tables are labdsp's own. They have the structure of the DVB tables, but other addresses.

    Args:
        k: Message bits: a multiple of 360 from 3240 to 14040, for the rates 3/15 to 13/15.

    Returns:
        k / 360 lines of addresses, for `repeat_accumulate`. They are the same on every machine.

    Examples:
        >>> from labdsp import fec
        >>> fec.Ldpc(fec.repeat_accumulate(fec.substitute_addresses(3240))).rate
        0.2
    """
    if k not in _HEAVY_GROUPS:
        raise SettingsError(
            f"the built-in repeat-accumulate codes have k = 3240 to 14040 in steps of {GROUP}, "
            f"got {k}; any other needs an address table"
        )
    state = np.random.RandomState(k)  # the one generator whose stream numpy never changes
    checks = SHORT_FRAME - k
    step = checks // GROUP
    sizes = [_HEAVY if group < _HEAVY_GROUPS[k] else _LIGHT for group in range(k // GROUP)]
    residues = state.permutation(np.arange(sum(sizes)) % step)
    # Two bits share two checks exactly if two pairs of addresses agree in residue and distance.
    taken = {(residue, gap) for residue in range(step) for gap in (0, 1, checks - 1)}
    table = []
    for own in np.split(residues, np.cumsum(sizes)[:-1]):
        while True:
            line = (own + step * state.randint(GROUP, size=len(own), dtype=np.int32)).tolist()
            pairs = [(x % step, (y - x) % checks) for x, y in itertools.permutations(line, 2)]
            if len(set(pairs) - taken) == len(pairs):
                break
        taken.update(pairs)
        table.append(line)
    return table
