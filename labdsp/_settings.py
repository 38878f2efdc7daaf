"""The base class of all settings."""

import difflib
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import pydantic

from labdsp._display import html_table
from labdsp.errors import SettingsError

_LISTS = ("tuple_type", "list_type")
_WANTED = {
    "tuple": "a list in square brackets",
    "list": "a list in square brackets",
    "dict": "a table of name = value",
    "model": "a table of name = value",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "bool": "true or false",
    "string": "a text in quotes",
}
"""By the first word of pydantic's name for a fault."""


class Settings(pydantic.BaseModel):
    """Frozen, validated on construction, and strict about unknown keys.

    Example:
        >>> class Tone(Settings):
        ...     frequency_hz: float = 1e9
        >>> Tone().replace(frequency_hz=2e9)
        Tone(frequency_hz=2000000000.0)
    """

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )

    @pydantic.field_validator("*", mode="wrap")
    @classmethod
    def _as_meant(cls, value: Any, check: pydantic.ValidatorFunctionWrapHandler) -> Any:
        """Take one item for a list of them, and a word in either case, if nothing else fits."""
        try:
            return check(value)
        except pydantic.ValidationError as error:
            refusal = error
        wants_list = any(f["type"] in _LISTS and not f["loc"] for f in refusal.errors())
        if wants_list and value is not None:
            value = _items(value)
        for spelling in (value, _respelt(value, str.lower), _respelt(value, str.upper)):
            try:
                return check(spelling)
            except pydantic.ValidationError as error:
                refusal = error if spelling is value else refusal
        raise refusal

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "settings") -> Self:
        """Validate `values`; a `SettingsError` names `source` and each fault in it.

        Args:
            values: The settings by key, as a TOML file gives them.
            source: Where they came from, such as a file's name.
        """
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            raise SettingsError(f"{source}: {_describe(cls, values, error)}") from None

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        """Only the settings that were given; `model_dump` has them all."""
        return ((name, value) for name, value in self if name in self.model_fields_set)

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, ("setting", "value"), self.model_dump().items())

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed.

        Args:
            **changes: The new values, by name.
        """
        return self.parse({**self.model_dump(exclude_unset=True), **changes})


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings with changes, whose keys may be dotted paths.

    >>> merged({"loop": {"spans": 2}}, {"loop.pdl_db": 1})
    {'loop': {'spans': 2, 'pdl_db': 1}}
    """
    result = dict(base)
    for path, value in changes.items():
        key, _, rest = path.partition(".")
        value = value.model_dump(exclude_unset=True) if isinstance(value, Settings) else value
        value, old = {rest: value} if rest else value, result.get(key)
        is_table = isinstance(value, Mapping)
        result[key] = merged(old if isinstance(old, Mapping) else {}, value) if is_table else value
    return result


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or all of them.

    >>> suggest("silvre", ["golden", "silver"])
    "did you mean 'silver'?"
    """
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def written_as(pattern: str, in_words: str) -> pydantic.AfterValidator:
    """For `Annotated`: a text must match `pattern`, which the refusal describes `in_words`."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"input should be {in_words}, got {text!r}")
        return text

    return pydantic.AfterValidator(check)


def _items(value: Any) -> list[Any]:
    """One value as a list. In a text, commas part the items unless they may be decimal commas."""
    if not isinstance(value, str) or re.search(r"\d,\d", value):
        return [value]
    return [item.strip() for item in re.split("[,;]", value)]


def _respelt(value: Any, case: Callable[[str], str]) -> Any:
    if isinstance(value, list | tuple):
        return [_respelt(item, case) for item in value]
    return case("".join(value.split())) if isinstance(value, str) else value


def _describe(
    model: type[pydantic.BaseModel], values: Mapping[str, Any], error: pydantic.ValidationError
) -> str:
    """Each fault once. A setting that takes several types has one fault for each of them."""
    faults: dict[str, None] = {}
    wanted: dict[tuple[str, str], dict[str, None]] = {}
    places = [_place(values, fault) for fault in error.errors()]
    for fault, path in zip(error.errors(), places, strict=True):
        name, kind = ".".join(path), fault["type"]
        message = str(fault["msg"]).removeprefix("Value error, ")
        if kind == "extra_forbidden":
            hint = suggest(path[-1], _names_at(model, path[:-1]))
            faults[f"unknown setting {name!r}, {hint}"] = None
        elif kind in ("value_error", "missing"):
            message = "is missing" if kind == "missing" else message
            faults[f"{name}: {message}" if name else message] = None
        elif not any(other[: len(path)] == path != other for other in places):
            wanted.setdefault((name, repr(fault["input"])), {})[_wanted(fault)] = None
    for (name, got), kinds in wanted.items():
        faults[f"{name}: input should be {' or '.join(kinds)}, got {got}".removeprefix(": ")] = None
    return "; ".join(faults)


def _place(values: Any, fault: Mapping[str, Any]) -> list[str]:
    """The keys and indices that lead to a fault, without pydantic's names for types."""
    path = []
    for at, part in enumerate(fault["loc"], start=1):
        indices = range(len(values)) if isinstance(values, list | tuple) else ()
        if part in (values if isinstance(values, Mapping) else indices):
            values = values[part]
        elif fault["type"] != "missing" or at < len(fault["loc"]):
            continue
        path.append(str(part))
    return path


def _wanted(fault: Mapping[str, Any]) -> str:
    kind, limits = fault["type"], fault.get("ctx", {})
    if kind == "string_pattern_mismatch":
        return "in the form that the manual gives"
    if kind in ("too_short", "too_long"):
        bound = "at least {min_length}" if kind == "too_short" else "at most {max_length}"
        return f"a list of {bound.format(**limits)}"
    plain = re.sub(r"^\w+ should (be )?", "", fault["msg"])
    return plain if "too" in kind else _WANTED.get(kind.partition("_")[0], plain)


def _names_at(model: type[pydantic.BaseModel], path: list[str]) -> list[str]:
    """The keys that the table at `path` accepts."""
    for part in path:
        if part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[pydantic.BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
