"""The base class of all settings."""

import difflib
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import pydantic

from labdsp.errors import SettingsError


class Settings(pydantic.BaseModel):
    """Frozen, validated on construction, and strict about unknown keys."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "settings") -> Self:
        """Validate `values`; a `SettingsError` names `source` and each fault in it."""
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            faults = dict.fromkeys(_describe(cls, fault) for fault in error.errors())
            raise SettingsError(f"{source}: {'; '.join(faults)}") from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return self.parse({**self.model_dump(exclude_unset=True), **changes})


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings with changes, whose keys may be dotted paths.

    >>> merged({"loop": {"spans": 2}}, {"loop.pdl_db": 1})
    {'loop': {'spans': 2, 'pdl_db': 1}}
    """
    result = dict(base)
    for path, value in changes.items():
        key, _, rest = path.partition(".")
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


def _describe(model: type[pydantic.BaseModel], fault: Mapping[str, Any]) -> str:
    path = [str(part) for part in fault["loc"]]
    name = ".".join(path)
    if fault["type"] == "extra_forbidden":
        hint = suggest(path[-1], _names_at(model, path[:-1]))
        return f"unknown setting {name!r}, {hint}"
    message = str(fault["msg"]).removeprefix("Value error, ")
    if fault["type"] in ("value_error", "missing"):
        return f"{name}: {message}" if name else message
    return f"{name}: {message[0].lower()}{message[1:]}, got {fault['input']!r}"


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
