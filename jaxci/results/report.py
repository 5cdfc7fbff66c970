"""The layout of a result that consists of a heading, a few sentences and a table."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxci import text
from jaxci.results import markup


class TextTable(NamedTuple):
    """A table of plain text. `right` names the columns that are aligned to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    right: Collection[str] = ()

    def without_empty_columns(self) -> "TextTable":
        """Return the table without any column, such as the notes, that is empty in every row."""
        used = [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]
        rows = [[row[k] for k in used] for row in self.rows]
        return TextTable([self.header[k] for k in used], rows, self.right)


class Report(ABC):
    """A result that prints as text, and shows as HTML in a notebook.

    A subclass supplies the heading, the sentences and the table, from which both forms are made.
    """

    @abstractmethod
    def _heading(self) -> str: ...

    @abstractmethod
    def _sentences(self) -> list[str]: ...

    @abstractmethod
    def _table(self) -> TextTable: ...

    def __repr__(self) -> str:
        sentences = (textwrap.fill(line, 100, break_on_hyphens=False) for line in self._sentences())
        lines = [self._heading(), *sentences]
        table = self._table().without_empty_columns()
        return text.printable("\n".join([*lines, "", text.table(*table)] if table.rows else lines))

    def _repr_html_(self) -> str:
        table = self._table().without_empty_columns()
        return markup.block(
            markup.paragraph(self._heading(), strong=True),
            *map(markup.paragraph, self._sentences()),
            markup.table(*table) if table.rows else "",
        )
