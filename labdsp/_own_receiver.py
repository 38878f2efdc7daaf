"""A lab's own receiver: loading the function, and taking what it returns as a `Result`."""

import functools
import importlib
import inspect
import numbers
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labdsp import _code
from labdsp._json import strict_json
from labdsp.analysis.q_factor import ErrorCount
from labdsp.errors import DecodeError, LabdspError, SettingsError
from labdsp.records import Capture, Reference
from labdsp.systems import installed_digest
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result, SchemeResult

_SCHEME_FIGURES = ("soft_ber", "snr_db", "gmi")
_COUNTED = ("bits", "errors", "ber", "error_burst", "q_db", "q_db_low", "q_db_high")
_OF_THE_ROW = (
    *("file", "ok", "error", "labdsp_version", "simulated", "time", "system", "options"),
    *("receiver", "point", "conditions", "transmitter", "simulation", "note"),
)
_EXPECTED = 'return a Result, or a dictionary such as {"bits": 1000, "errors": 3}'


@dataclass(frozen=True)
class OwnReceiver:
    """A function that the operator named. It is never made from anything that a file stores.

    Attributes:
        source: An absolute path, or the name of an installed module.
        function: The function's name.
        digest: That of the source, and of the files beside it that it imports.
    """

    source: Path | str
    function: str
    digest: str

    @classmethod
    def named(cls, name: str, folder: Path = Path()) -> "OwnReceiver":
        """From FILE.py:FUNCTION or MODULE:FUNCTION. It is loaded now, so a slip shows at once."""
        source, _, function = name.rpartition(":")
        is_file = source.lower().endswith(".py")
        if not function.isidentifier() or not (is_file or source.replace(".", "_").isidentifier()):
            raise SettingsError(f"a receiver is named as FILE.py:FUNCTION, got {name!r}")
        if is_file:
            path = (folder / source).resolve()
            if not path.is_file():
                raise SettingsError(f"the receiver's file {folder / source} does not exist")
            _code.forget()
            receiver = cls(path, function, _code.module_digest(path, path.parent))
        else:
            receiver = cls(source, function, installed_digest(source))
        receiver.load()
        return receiver

    def __str__(self) -> str:
        return f"{getattr(self.source, 'name', self.source)}:{self.function}"

    def load(self) -> Callable[..., Any]:
        """The function."""
        try:
            module = _module(self.source, self.digest)
        except (Exception, SystemExit) as error:
            raise SettingsError(f"cannot load the receiver {self}: {_cause(error)}") from error
        if not callable(function := getattr(module, self.function, None)):
            raise SettingsError(f"{self.source} has no function {self.function!r}")
        return function


@functools.cache
def _module(source: Path | str, digest: str) -> types.ModuleType:
    if isinstance(source, str):
        return importlib.import_module(source)
    if str(source.parent) not in sys.path:
        sys.path.append(str(source.parent))  # last, so that no file there hides a library
    beside = set(map(str, _code.sources(source, source.parent) - {source}))
    for name, loaded in list(sys.modules.items()):
        if name != "__main__" and getattr(loaded, "__dict__", {}).get("__file__") in beside:
            del sys.modules[name]  # in a notebook, it may have been edited since
    module = types.ModuleType(f"_labdsp_receiver_{digest}")
    module.__file__, sys.modules[module.__name__] = str(source), module
    # Not imported: Python's bytecode cache misses an edit made within the same second.
    exec(compile(source.read_bytes(), source, "exec"), vars(module))
    return module


def call_receiver(
    receiver: OwnReceiver | Callable[..., Any],
    capture: Capture,
    reference: Reference | None,
    options: ReceiverOptions,
) -> Result:
    """Give the function the capture, and the reference and the options if it asks for them."""
    function = receiver.load() if isinstance(receiver, OwnReceiver) else receiver
    offered = {"capture": capture.cut(), "reference": reference, "options": options}
    try:
        by_place, by_name = _arguments(function, offered)
        return _as_result(function(*by_place, **by_name))
    except LabdspError:
        raise
    except (Exception, SystemExit) as error:
        name = getattr(receiver, "__name__", receiver)
        raise DecodeError(f"the receiver {name} failed: {_cause(error)}") from error


def _arguments(
    function: Callable[..., Any], offered: Mapping[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """A parameter gets what its name asks for. Others without a default get the rest in turn."""
    parameters = list(inspect.signature(function).parameters.values())
    names = {each.name for each in parameters[1:]}
    rest = [value for name, value in offered.items() if name not in names]
    by_place, by_name = [], {}
    for place, each in enumerate(parameters):
        if each.kind == each.VAR_POSITIONAL:
            by_place += rest[: 2 - place] if place < 2 else []
            continue
        if place and each.name in offered:
            value = offered[each.name]
        elif rest and each.kind < each.VAR_POSITIONAL and (each.default is each.empty or not place):
            value = rest.pop(0)
        else:
            continue
        if each.kind < each.VAR_POSITIONAL and len(by_place) == place:
            by_place.append(value)
        else:
            by_name[each.name] = value
    return by_place, by_name


def _cause(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if frame.filename != __file__ and frame.filename[0] != "<"]
    place = f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"


def _as_result(returned: Any) -> Result:
    if isinstance(returned, Result):
        return returned
    if not isinstance(returned, Mapping) or not returned:
        raise DecodeError(f"the receiver returned {returned!r:.40}: {_EXPECTED}")
    figures = {str(key): value for key, value in strict_json(returned).items()}
    warnings = figures.pop("warnings", ())
    tables = figures.pop("schemes", {})
    if "bits" in figures or "errors" in figures:
        keys = (*_COUNTED, *_SCHEME_FIGURES, "q_soft_db", "ngmi", "evm_percent")
        tables["data"] = {key: figures.pop(key) for key in keys if key in figures}
    tables |= {key: figures.pop(key) for key in list(figures) if isinstance(figures[key], dict)}
    schemes = {}
    for name, table in tables.items():
        if "bits" in table or "errors" in table:
            schemes[str(name)] = _scheme(table)
        else:
            figures |= {f"{name}.{key}": value for key, value in table.items()}
    if taken := [key for key in figures if key in _OF_THE_ROW]:
        raise DecodeError(f"the receiver returned {taken[0]!r}, a name that labdsp uses: rename it")
    for key, value in figures.items():
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, int | float | str | list | None) for item in items):
            raise DecodeError(f"the receiver's {key!r} is neither a real number nor a text")
    texts = [warnings] if isinstance(warnings, str) else warnings
    return Result(schemes, figures, tuple(map(str, texts)))


def _scheme(table: Mapping[str, Any]) -> SchemeResult:
    bits, errors = table.get("bits", ""), table.get("errors", "")
    is_whole = all(isinstance(n, numbers.Real) and float(n).is_integer() for n in (bits, errors))
    if not (is_whole and bits > 0 and 0 <= errors <= bits):
        raise DecodeError(
            f"the receiver counted {errors!r:.20} errors in {bits!r:.20} bits: both must be whole "
            "numbers, with at least one bit and no more errors than bits"
        )
    squares = round(errors * max(table.get("error_burst") or 1, 1))
    known = {key: table[key] for key in _SCHEME_FIGURES if key in table}
    extra = {key: value for key, value in table.items() if key not in (*_COUNTED, *known)}
    return SchemeResult(ErrorCount(int(bits), int(errors), squares), **known, extra=extra)
