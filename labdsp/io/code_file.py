"""Code files: a polarization-time code's generator as JSON, with whatever is known about it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.errors import FileError
from labdsp.io.atomic import write_atomically
from labdsp.io.text import decode


def write_code(
    path: Path, generator: Real, facts: Mapping[str, Any], *, overwrite: bool = False
) -> None:
    """Write a code file, whole or not at all. `facts` are JSON values, kept for people to read."""
    entries = [f"  {json.dumps(key)}: {json.dumps(facts[key], allow_nan=False)}" for key in facts]
    rows = ",\n".join(f"    {json.dumps(row, allow_nan=False)}" for row in generator.tolist())
    text = ",\n".join([*entries, f'  "generator": [\n{rows}\n  ]'])
    write_atomically(path, f"{{\n{text}\n}}\n".encode(), overwrite=overwrite)


def read_code(path: Path) -> Real:
    """Read the generator matrix from a code file, such as `labdsp design-code` writes.

    Args:
        path: A JSON file whose key "generator" holds 8 rows of 2, 4, 6 or 8 numbers.

    Returns:
        (8, axes), the generator as `Code` takes it.

    Raises:
        FileError: The file cannot be read, or it holds no valid generator.

    Examples:
        >>> import tempfile
        >>> from labdsp import codes
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "code.json")
        ...     _ = path.write_text(json.dumps({"generator": np.eye(8).tolist()}))
        ...     codes.Code(codes.read_code(path), codes.Constellation.qam(4)).bits
        8
    """
    try:
        content = json.loads(decode(path.read_bytes()), parse_int=float)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    except json.JSONDecodeError as error:
        raise FileError(f"{path} is not valid JSON: {error}") from error
    rows = content.get("generator") if isinstance(content, dict) else None
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise FileError(f'{path} is not a code file: it needs "generator", a list of 8 rows')
    widths = sorted({len(row) for row in rows})
    if len(rows) != 8 or widths not in ([2], [4], [6], [8]):
        raise FileError(
            f"{path}: the generator must be 8 rows of 8 numbers (or of 2, 4 or 6 for fewer "
            f"symbols), got {len(rows)} rows of {' or '.join(map(str, widths)) or 0}"
        )
    for number, row in enumerate(rows, 1):
        for value in row:
            if not isinstance(value, float) or not np.isfinite(value):
                raise FileError(
                    f"{path}: row {number} of the generator holds {value!r}, not a finite number"
                )
    generator = np.array(rows)
    if np.linalg.matrix_rank(generator) < widths[0]:
        raise FileError(f"{path}: the generator's columns are not independent")
    return generator
