"""Short summaries, as text and as HTML for Jupyter."""

import re
from html import escape
from typing import Any

import pandas as pd


def brief(value: object) -> str:
    """A repr with its long decimals cut to four digits."""
    return re.sub(r"\d+\.\d{6,}(e[-+]\d+)?", lambda number: f"{float(number[0]):.4g}", repr(value))


def printable(cell: Any) -> Any:
    """A label whose control characters cannot act on a terminal."""
    return repr(cell) if isinstance(cell, str) and re.search(r"[\0-\x1f\x7f-\x9f]", cell) else cell


class Summarised:
    """Shows the lines and the table of `_summary`, whose text is never taken for markup."""

    _most_rows = 10

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines, table = self._parts()
        body = [table.to_string(index=False, float_format="{:.4g}".format)] if len(table) else []
        return "\n".join([*lines, *body])

    def _repr_html_(self) -> str:
        (title, *lines), table = self._parts()
        body = table.to_html(index=False, float_format="{:.4g}".format) if len(table) else ""
        text = "<br>".join([f"<b>{escape(title)}</b>", *map(escape, lines)])
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>{body}</div>'

    def _parts(self) -> tuple[list[str], pd.DataFrame]:
        lines, table = self._summary()
        if len(table) > self._most_rows:
            lines = [*lines, f"The first {self._most_rows} of {len(table)} rows:"]
        return lines, table.head(self._most_rows).map(printable)
