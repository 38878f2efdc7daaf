"""How objects show themselves: a few lines in a terminal, and a table in Jupyter."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_WIDEST = 90


def brief(value: Any) -> str:
    """A value on one line. An array gives its type and shape.

    >>> brief({"osnr_db": 12.345678, "lanes": ("XI", "XQ")})
    'osnr_db=12.3457, lanes=XI, XQ'
    """
    if getattr(value, "shape", ()):
        text = f"{value.dtype} {value.shape}"
    elif isinstance(value, Displayed) and hasattr(value, "name"):
        text = value.name
    elif isinstance(value, Mapping):
        text = ", ".join(f"{key}={brief(item)}" for key, item in value.items())
    elif isinstance(value, list | tuple):
        text = ", ".join(map(brief, value[:_WIDEST]))
    else:
        text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 3]}..."


def html_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in which every cell stays text."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(brief(c))}</{tag}>' for c in cells)}</tr>"

    body = line("th", header) * bool(header) + "".join(line("td", row) for row in rows)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


class Displayed:
    """Shows its attributes briefly. A dataclass that derives from it needs `repr=False`."""

    def _facts(self) -> Mapping[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def _shown(self) -> list[tuple[str, str]]:
        facts = ((key, brief(value)) for key, value in self._facts().items() if value is not None)
        return [(key, text) for key, text in facts if text]

    def __repr__(self) -> str:
        return "\n".join([type(self).__name__, *(f"  {k}: {text}" for k, text in self._shown())])

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, (), self._shown())
