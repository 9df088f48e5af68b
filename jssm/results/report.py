"""Tables of text, laid out for a terminal and for a notebook."""

import dataclasses
import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 80


class TextTable(NamedTuple):
    """Cells of text. The first column is flush left and the others flush right."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def _plain(text: str) -> str:
    """The text with control characters spelt out, so that a name cannot upset a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _as_text(table: TextTable) -> str:
    rows = [[_plain(cell) for cell in row] for row in (table.header, *table.rows) if row]
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows
    ]
    if table.header:
        lines.insert(1, "-" * max(map(len, lines)))
    return "\n".join(lines)


def _as_html(table: TextTable) -> str:
    def line(row: tuple[str, ...], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if i else "left"}">{html.escape(cell)}</{tag}>'
            for i, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line(table.header, 'th')}</thead>" if table.header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in table.rows)}</tbody></table>"


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `Fit.summary` returns. It prints as text, and a notebook shows it as HTML."""

    title: str
    tables: list[TextTable]
    notes: list[str]

    def __repr__(self) -> str:
        title, *notes = (textwrap.fill(_plain(text), _WIDTH) for text in (self.title, *self.notes))
        return "\n\n".join([title, *map(_as_text, self.tables), "\n".join(notes)]).rstrip()

    def _repr_html_(self) -> str:
        title = f"<p><strong>{html.escape(self.title)}</strong></p>"
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "\n".join(["<div>", title, *map(_as_html, self.tables), *notes, "</div>"])
