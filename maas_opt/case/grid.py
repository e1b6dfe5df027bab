"""Split delimited text or a workbook into rows of cells, without interpreting any."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from maas_opt.case import limits
from maas_opt.case.findings import TooLarge, quoted
from maas_opt.errors import InputError

# A float is a workbook's own number, which no decimal mark can confuse.
Cell = str | float
Row = tuple[int, list[Cell]]
NO_VALUE = "#FORMULA!"
UNNUMBERED = -1  # the header of a frame


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything, each with its number in the file."""

    rows: list[Row]
    separator: str | None = None
    sheet: str | None = None


def place(name: str, row: int) -> str:
    return name if row == UNNUMBERED else f"{name}, row {row}"


def text_grids(text: str, name: str) -> Iterator[Grid]:
    """The text split at each separator that it may use. Its header tells which is right."""
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    separators = declared[1] if declared else [mark for mark in ",;\t| " if mark in text] or ","
    for separator in separators:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows: list[Row] = []
        number = 1
        try:
            for raw in reader:
                cells: list[Cell] = [cell.strip() for cell in raw]
                if any(cells):
                    rows.append((number, cells))
                number = reader.line_num + 1
        except csv.Error:
            raise InputError(
                f"{name}, row {number}: a field runs on without end; is a quote left open?"
            ) from None
        yield Grid(_without_margin(rows), separator)


def workbook_grids(data: bytes, name: str) -> list[Grid]:
    """One grid for each sheet of an xlsx workbook."""
    import openpyxl  # slow to import, and few cases need it

    def load(values: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.require(size, limits.UNZIPPED_BYTES, name, "bytes once unzipped")
        with warnings.catch_warnings():
            # They are about styles and extensions, which hold no data.
            warnings.simplefilter("ignore")
            with load(values=True) as values, load(values=False) as formulas:
                return list(map(partial(_sheet, name), values.worksheets, formulas.worksheets))
    except TooLarge:
        raise
    except Exception as error:  # openpyxl lets through whatever zip and XML raise
        raise InputError(
            f"{name}: not a readable xlsx workbook ({quoted(str(error))}); "
            "save it again as xlsx or CSV"
        ) from None


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of a table."""
    starts = (next(at for at, cell in enumerate(cells) if cell != "") for _, cells in rows)
    margin = min(starts, default=0)
    return [(number, cells[margin:]) for number, cells in rows] if margin else rows


def _sheet(name: str, values: Any, formulas: Any) -> Grid:
    # Some programs state a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows: list[Row] = []
    width = 0
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        limits.require(number, limits.SHEET_ROWS, name, "rows or more in a sheet")
        cells = list(map(_cell, *pair))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append((number, cells))
            width = max(width, len(cells))
            limits.require(width * len(rows), limits.CELLS, name, "cells or more in a sheet")
    for _, cells in rows:
        cells += [""] * (width - len(cells))
    return Grid(_without_margin(rows), sheet=values.title)


def _cell(cell: Any, formula: Any) -> Cell:
    value = cell.value
    if value is None:
        return NO_VALUE if formula.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, str | bool):
        return str(value).strip()
    if not isinstance(value, int | float):
        return f"#DATE! {value}"
    if not float(value).is_integer():
        return float(value)
    # The format 000 shows 7 as 007, and the user means what is shown.
    shown = cell.number_format or ""
    return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
