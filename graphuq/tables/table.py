"""A table that has been read: its cells by column name, as text or as numbers."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from copy import copy

import numpy as np

from graphuq.errors import InputError
from graphuq.tables.cells import SUMMARY, Row, TypedCell, Zone, unescape
from graphuq.tables.names import fold, name_list, places_of
from graphuq.tables.numerals import AMBIGUOUS, MARK_NAMES, OTHER_MARK, MarkUsage, excerpt, fault, read_number, tidy


class DataTable:
    """`columns` are the names in the header, and `lines` the row number in the file of each row of data."""

    def __init__(
        self,
        source: str,
        names: Sequence[str],
        rows: Sequence[Row],
        required: Sequence[str],
        decimal: str | None,
        point_is_usual: bool,
        zones: Sequence[Zone],
        has_header: bool,
    ) -> None:
        named = [place for place, name in enumerate(names) if name]
        self.columns = [names[place] for place in named]
        self.lines = [row.line for row in rows]
        self._cells = [[row.cells[place] for row in rows] for place in named]
        self.has_header = has_header
        self.source = source
        self._zones = zones
        self._required = required
        self._decimal = decimal
        self._point_is_usual = point_is_usual
        self._places: dict[str, int] = {}
        self._all_cells = self._cells  # a part of the table takes its decimal mark from the whole
        self._usages: dict[int | None, MarkUsage] = {}
        for name in required:
            self._place(name)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(places_of(name, self.columns, self._required))

    def __repr__(self) -> str:
        return f"<DataTable {self.source}: {len(self)} rows of {name_list(self.columns)}>"

    def heading(self, name: str) -> str:
        """The column that a name stands for, as the file spells it."""
        return self.columns[self._place(name)]

    def text(self, name: str) -> list[str]:
        return [str(unescape(cell)) for cell in self._cells[self._place(name)]]

    def number(self, name: str, row_index: int) -> float | None:
        """The number in a cell, or None if the cell is blank."""
        place = self._place(name)
        cell = self._cells[place][row_index]
        if isinstance(cell, TypedCell):
            reading = cell.content
        elif text := tidy(cell):
            reading = self._read(text.removeprefix("'"), place)
        else:
            return None
        if isinstance(reading, str):
            if cell == self.columns[place]:
                reading = "it repeats the header. Keep one table in the file, with one header"
            elif row_index == 0 < len(self) - 1 and not any(re.search(r"\d", cells[0]) for cells in self._cells):
                reading += ". If this row holds units, put each in brackets or remove the row"
            raise InputError(f"{self._where(place, row_index)}: cannot read {excerpt(cell)} as a number: {reading}.")
        return reading

    def numbers(self, name: str) -> np.ndarray:
        """A column in which every cell is a number."""
        place = self._place(name)
        values = [self.number(name, row_index) for row_index in range(len(self))]
        if None in values:
            raise InputError(f"{self._where(place, values.index(None))} is blank. Fill it, or remove the row.")
        return np.array(values, dtype=float)

    def last_row(self, name: str) -> float:
        """The last number of a column, as of a convergence history. Earlier rows may hold anything but a header."""
        if not len(self):
            raise InputError(f"{self.source} has a header, but no rows.")
        for line, cell in zip(self.lines, self._cells[self._place(name)], strict=True):
            if cell in self.columns:
                raise InputError(f"{self.source}, row {line} is a second header, with its columns in another order.")
        return float(self._rows([len(self) - 1]).numbers(name)[0])

    def zones(self, chosen: Sequence[str] = ()) -> dict[str, "DataTable"]:
        """Split the table into its zones, or those chosen by title or number. Zones of one row each stay together."""
        starts = [zone.line for zone in self._zones]
        rows: dict[int, list[int]] = {}
        for row, line in enumerate(self.lines):
            rows.setdefault(bisect_right(starts, line) - 1, []).append(row)
        titles = [self._zones[zone].title for zone in rows]
        keys = [title if title and titles.count(title) == 1 else str(n) for n, title in enumerate(titles, start=1)]
        parts = dict(zip(keys, rows.values(), strict=True))
        if not chosen and len(parts) in (1, len(self)):
            return {"": self}
        known = {str(n): key for n, key in enumerate(keys, start=1)} | {fold(key): key for key in keys}
        if missing := [name for name in chosen if fold(name) not in known]:
            raise InputError(f"{self.source} has no zone {missing[0]!r}. Its zones are {name_list(keys)}.")
        keys = [name if name in parts else known[fold(name)] for name in chosen] or keys
        return {key: self._rows(parts[key], f", zone {key!r}") for key in keys}

    def joined(self, chosen: Sequence[str], remedy: str) -> "DataTable":
        """The chosen zones as one table. By default all, unless their titles differ, as those of two models would."""
        zones = self.zones(chosen)
        if not chosen and len(zones) > 1 and len({zone.title for zone in self._zones}) > 1:
            raise InputError(f"{self.source} has the zones {name_list(list(zones))}. {remedy}.")
        lines = {line for zone in zones.values() for line in zone.lines}
        return self._rows([row for row, line in enumerate(self.lines) if line in lines]) if chosen else self

    def _rows(self, rows: Sequence[int], where: str = "") -> "DataTable":
        part = copy(self)
        part.source, part.lines = self.source + where, [self.lines[row] for row in rows]
        part._cells = [[cells[row] for row in rows] for cells in self._cells]
        return part

    def refuse_summaries(self) -> None:
        """Refuse a row labelled as a total or a mean. The reader lets one through if other rows have labels too."""
        for cells in self._cells:
            for line, cell in zip(self.lines, cells, strict=True):
                if SUMMARY.fullmatch(cell):
                    raise InputError(f"{self.source}, row {line}: {cell!r} is a summary, not data. Remove the row.")

    def _where(self, place: int, row_index: int) -> str:
        return f"{self.source}, row {self.lines[row_index]}, column {excerpt(self.columns[place])}"

    def _place(self, name: str) -> int:
        if name in self._places:
            return self._places[name]
        places = places_of(name, self.columns, self._required)
        if not places:
            raise InputError(
                f"{self.source} has no column {name!r}. Its columns are {name_list(self.columns)}. Add or rename one."
            )
        if len(places) > 1:
            raise InputError(
                f"{self.source} has {len(places)} columns that could be {name!r}: "
                f"{name_list([self.columns[place] for place in places])}. Rename or remove all but one."
            )
        clashing = [other for other in self._required if self._places.get(other) == places[0]]
        if clashing and name in self._required:
            raise InputError(
                f"{self.source} has one column, {excerpt(self.columns[places[0]])}, for both {clashing[0]!r} and "
                f"{name!r}. Give each a column with its exact name."
            )
        self._places[name] = places[0]
        return places[0]

    def _read(self, text: str, place: int) -> float | str:
        """The number, or the reason why there is none."""
        mark = self._decimal
        if mark is None and (ambiguous := AMBIGUOUS.fullmatch(text)):
            usage = self._usage(None)
            if len(usage.decimals) > 1:
                usage = self._usage(place)
            mark = usage.decimal_mark(ambiguous[1], self._point_is_usual)
            if mark is None:
                return (
                    f'it is {read_number(text, "."):g} with decimal="." and {read_number(text, ","):g} with '
                    'decimal=",", and the other numbers do not settle which. Give that option'
                )
        for candidate in mark or ".,":
            if (value := read_number(text, candidate)) is not None:
                return value
        if mark and read_number(text, OTHER_MARK[mark]) is not None:
            return f'it is written for a decimal {MARK_NAMES[OTHER_MARK[mark]]}, but decimal="{mark}". Change either'
        return fault(text)

    def _usage(self, place: int | None) -> MarkUsage:
        """How one column, or with None the whole table, uses points and commas."""
        if place not in self._usages:
            columns = self._all_cells if place is None else [self._all_cells[place]]
            texts = (cell for cells in columns for cell in cells if not isinstance(cell, TypedCell))
            self._usages[place] = MarkUsage.of(texts)
        return self._usages[place]
