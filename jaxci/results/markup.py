"""HTML for notebooks. Every function except `block` takes plain text and escapes it."""

from collections.abc import Collection, Sequence
from html import escape


def block(*parts: str) -> str:
    """Wrap pieces of HTML, as the other functions return them, in one element."""
    # Without these classes, MathJax would typeset whatever lies between two "$" in the names.
    return f'<div class="jaxci tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def paragraph(text: str, *, strong: bool = False) -> str:
    return f"<p><strong>{escape(text)}</strong></p>" if strong else f"<p>{escape(text)}</p>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Collection[str] = ()) -> str:
    """Return a table. `right` names the columns that are aligned to the right."""
    sides = ["right" if title in right else "left" for title in header]

    def line(tag: str, cells: Sequence[str]) -> str:
        shown = (_cell(tag, cell, side) for cell, side in zip(cells, sides, strict=True))
        return f"<tr>{''.join(shown)}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def facts(rows: Sequence[tuple[str, str]]) -> str:
    """Return a table with a name and its value in each row."""
    body = "\n".join(f"<tr>{_cell('th', key)}{_cell('td', value)}</tr>" for key, value in rows)
    return f"<table><tbody>{body}</tbody></table>"


def card(heading: str, rows: Sequence[tuple[str, str]]) -> str:
    """Return a whole result: its heading, and a table of named values."""
    return block(paragraph(heading, strong=True), facts(rows))


def _cell(tag: str, text: str, side: str = "left") -> str:
    return f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>'
