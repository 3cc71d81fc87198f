"""Text and tables, for the terminal and for HTML. A name like [bold] or <script> is never read as markup."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from graphuq.spelling import spelled

_CELL = {True: '<{0} style="text-align: left">{1}</{0}>', False: '<{0} style="text-align: right">{1}</{0}>'}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)  # the others hold numbers

    def cut(self, most: int) -> "Table":
        rest = len(self.rows) - most
        return self._replace(rows=[*self.rows[:most], [f"… {rest} more"]]) if rest > 0 else self


Block = str | Table  # a string is a paragraph, whose line breaks and indentation are kept


class Displayed:
    """Prints as paragraphs and tables, which Jupyter shows as HTML."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        blocks = filter(None, self._blocks())
        return "\n\n".join(table(*block) if isinstance(block, Table) else spelled(block) for block in blocks)

    def _repr_html_(self) -> str:
        # The classes keep Jupyter from typesetting what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(html, self._blocks()))}</div>'


def html(block: Block) -> str:
    if isinstance(block, str):
        return f'<p style="white-space: pre-wrap">{escape(block)}</p>' if block else ""

    def row(tag: str, cells: Sequence[str]) -> str:
        padded = enumerate([*cells, *[""] * (len(block.header) - len(cells))])
        return (
            f"<tr>{''.join(_CELL[i in block.text_columns].format(tag, escape(printable(c))) for i, c in padded)}</tr>"
        )

    body = "".join(row("td", cells) for cells in block.rows)
    return f"<table><thead>{row('th', block.header)}</thead><tbody>{body}</tbody></table>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: Sequence[int] = (0,)) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in enumerate(header):
        grid.add_column(Text(spelled(printable(title))), justify="left" if column in text_columns else "right")
    for row in rows:
        grid.add_row(*(Text(spelled(printable(cell))) for cell in row))
    buffer = io.StringIO()
    Console(file=buffer, width=160, color_system=None, force_jupyter=False, force_terminal=False).print(grid)
    return spelled("\n".join(line.rstrip() for line in buffer.getvalue().splitlines()))


def printable(text: str) -> str:
    """Escape line breaks and terminal controls."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def remarks(notes: Sequence[str], warnings: Sequence[str] = (), prefix: str = "Note: ") -> str:
    messages = [prefix + note for note in notes] + [f"Warning: {warning}" for warning in warnings]
    lines = [line for message in messages for line in message.replace("\n", "\n  ").split("\n")]
    return "\n".join(textwrap.fill(printable(line), 120, subsequent_indent="  ") for line in lines)


def rounded(value: float, error: float, most: int) -> str:
    """Print a value down to the second digit of its error, in at most so many digits."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.{most}g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{float(f'{value:.{min(max(digits, 2), most)}g}'):.{most}g}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error, 12)} ± {float(f'{error:.2g}'):g}" if error > 0 else f"{value:.9g}"


def duration(seconds: float) -> str:
    for unit, size, most in (("s", 1, 100), ("min", 60, 100), ("h", 3600, 48), ("days", 86400, 730)):
        if seconds < most * size:
            return f"{seconds / size:.{int(size > 1 and seconds < 10 * size)}f} {unit}"
    return f"{seconds / (365 * 86400):.2g} years"


def listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(
        names if len(names) <= most else [*names[: most - 2], f"… {len(names) - most + 1} more", names[-1]]
    )


def structure_text(structure: Sequence[Sequence[str]]) -> str:
    groups = [names[0] if len(names) == 1 else f"({listing(names)})" for names in structure]
    return " × ".join(groups if len(groups) <= 12 else [*groups[:8], f"… {len(groups) - 9} more", groups[-1]]) or "none"
