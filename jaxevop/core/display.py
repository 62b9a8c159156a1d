"""One description of an object, shown as a text table in a terminal and as HTML in a notebook."""

import html
from collections.abc import Collection, Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """A title, rows of cells, and notes below them. Rows may differ in length."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The table with aligned columns."""
        # A row's last cell needs no padding, so a long one doesn't widen its column.
        widths: dict[int, int] = {}
        for row in self.rows:
            for column, cell in enumerate(row[:-1]):
                widths[column] = max(widths.get(column, 0), len(cell))
        lines = [
            "  " + "  ".join(cell.ljust(widths.get(i, 0)) for i, cell in enumerate(row)).rstrip()
            for row in self.rows
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """The table as an HTML fragment."""
        cell = '<td style="text-align: left">{}</td>'
        rows = "".join(
            "<tr>" + "".join(cell.format(html.escape(text)) for text in row) + "</tr>"
            for row in self.rows
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<div><b>{html.escape(self.title)}</b><table>{rows}</table>{notes}</div>"


def distinct(values: Collection[float], least: int) -> list[str]:
    """The values with so many digits, or with as many more as tell the different ones apart."""
    texts = [[f"{x:.{digits}g}" for x in values] for digits in range(least, 18)]
    return next(each for each in texts if len(set(each)) == len(set(texts[-1])))


class Displayable:
    """Prints as the table that ``_table`` gives. List it first among the bases."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
