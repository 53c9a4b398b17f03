"""Render a summary as plain text for a terminal, or as HTML for a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

import numpy as np
from astropy.table import QTable

_WIDTH = 100
_WORDS = "trust"  # This column holds words, so it is aligned on the left.


@dataclass(frozen=True)
class Cells:
    """A table whose values are already formatted, by the names of its columns."""

    columns: dict[str, list[str]]


# A summary is a list of paragraphs and tables. An empty paragraph separates its sections.
Block: TypeAlias = str | Cells


def cells(table: QTable, names: Sequence[str]) -> Cells:
    """Format some columns of a table with a row for each source. NaN is left blank."""
    columns = {"source": [str(source) for source in range(len(table))]}
    for name in names:
        column = table[name]
        columns[name] = [_cell(v, column.info.format) for v in getattr(column, "value", column)]
    return Cells(columns)


def _cell(value: Any, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def as_text(blocks: Sequence[Block]) -> str:
    """Join the blocks as lines of plain text."""
    return "\n".join(
        _text_table(block) if isinstance(block, Cells) else _wrapped(block) for block in blocks
    )


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def _text_table(table: Cells) -> str:
    columns = []
    for name, values in table.columns.items():
        width = max(map(len, [name, *values]))
        align = str.ljust if name == _WORDS else str.rjust
        columns.append([align(cell, width) for cell in (name, "-" * width, *values)])
    return "\n".join(" ".join(row).rstrip() for row in zip(*columns, strict=True))


def as_html(blocks: Sequence[Block]) -> str:
    """Join the blocks as HTML, in which all text is escaped."""
    parts = (
        _html_table(block) if isinstance(block, Cells) else f"<p>{escape(block)}</p>"
        for block in blocks
        if block
    )
    # These classes keep a notebook from typesetting a file's name with "$" as mathematics.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _html_table(table: Cells) -> str:
    styles = [' style="text-align: left"' * (name == _WORDS) for name in table.columns]

    def row(tag: str, values: Sequence[str]) -> str:
        pairs = zip(styles, values, strict=True)
        return f"<tr>{''.join(f'<{tag}{style}>{escape(v)}</{tag}>' for style, v in pairs)}</tr>"

    head = row("th", list(table.columns))
    body = "\n".join(row("td", values) for values in zip(*table.columns.values(), strict=True))
    return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def rounded(flux: float, error: float) -> tuple[str, str]:
    """Format a flux and its error alike, to the error's second significant digit."""
    if not (np.isfinite(flux) and 0 < error < np.inf):
        return f"{flux:.5g}", f"{error:.2g}"
    last = int(np.floor(np.log10(error))) - 1
    if -6 <= last <= 4:
        return f"{flux:.{max(-last, 0)}f}", f"{error:.{max(-last, 0)}f}"
    first = int(np.floor(np.log10(max(abs(flux), error))))
    return f"{flux:.{first - last}e}", f"{error:.1e}"
