"""Split a text table, as editors and spreadsheets save it, into headings and cells."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .units import parse_axis_unit

_NUMBER = re.compile(
    r"[+-]?([0-9][0-9.,' ]*|[.,][0-9]+)([ed][+-]?[0-9]+)?|[+-]?(nan|inf)", re.IGNORECASE
)
_COMMENT = "#!%\\"
_DELIMITERS = ";|\t,"
# These match what programs write for a missing number, and a number with a typing error.
_NO_VALUE = re.compile(r"#[A-Z/0]{3,6}[!?]?(?<=[A!?])|(?i:n/?a|null|none|indef)|\?+|--?")
_MISTYPED = re.compile(r"(?=(?:\D*\d){2})[\dOl.,]{3,}[^\s\d]?")
# A "#" starts a comment, unless it is within quotes or begins a spreadsheet's error code.
_COMMENT_AFTER = re.compile(r'("[^"]*")|\s#(?!N/A|[A-Z/0]{3,6}[!?]).*')
_DITTO = re.compile(r'[,;|\s]"[,;|\s]*$')
# A bracketed unit stays with the word before it.
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+')


@dataclass(frozen=True)
class TextTable:
    """The cells of a text table, with the line on which each row begins.

    There is one heading for each column, which is empty if the file gives none.
    """

    origin: str
    headings: list[str]
    rows: list[list[str]]
    lines: list[int]

    def numbers(self, index: int) -> np.ndarray:
        """Convert one column; raise ValueError, naming the line, if a cell is no clear number."""
        cells = [row[index] if index < len(row) else "" for row in self.rows]
        for line, cell in zip(self.lines, cells, strict=True):
            if not _NUMBER.fullmatch(cell):
                raise ValueError(self._complaint(line, cell, "is not a number; correct it"))
        marked = [cell for cell in cells if "," in cell]
        decimal_comma = any(
            cell.rfind(",") > cell.rfind(".") and not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", cell)
            for cell in marked
        )
        if marked and not decimal_comma and not any("." in cell for cell in cells):
            problem = "may have a decimal comma or a thousands mark; save it with decimal points"
            raise ValueError(
                self._complaint(self.lines[cells.index(marked[0])], marked[0], problem)
            )
        point, grouping = (",", ".") if decimal_comma else (".", ",")
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            plain = re.sub(rf"(?<=\d)[{grouping}' ](?=\d{{3}}(?!\d))", "", cell)
            try:
                if grouping in plain:
                    raise ValueError
                values[row] = float(plain.replace(point, ".").lower().replace("d", "e"))
            except ValueError:
                problem = "is not written like the other numbers; correct it"
                raise ValueError(self._complaint(self.lines[row], cell, problem)) from None
        return values

    def sound_numbers(self, index: int) -> np.ndarray:
        """Return those cells of one column that are plain numbers, and skip the others."""
        cells = (row[index] for row in self.rows if index < len(row))
        return np.array([float(cell) for cell in cells if re.fullmatch(r"\d+(\.\d*)?", cell)])

    def _complaint(self, line: int, cell: str, problem: str) -> str:
        return f"Line {line} of {self.origin}: {cell[:40]!r} {problem}."


def decode(content: bytes, origin: str) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Windows' Western code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"Cannot read {origin}: it is neither text nor FITS; save it as CSV.")
    text = unicodedata.normalize("NFKC", text.rstrip("\x1a"))
    text = re.sub("[\ufeff\u200b]", "", text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'"))


def split_table(text: str, origin: str) -> TextTable:
    """Find the delimiter, the rows of numbers and the headings above them."""
    # Blank lines, rules and rows of bare delimiters are dropped.
    lines = [
        (number, line)
        for number, line in _records(text)
        if re.search(r"\w", line) or _NO_VALUE.fullmatch(line.strip())
    ]
    body = [
        (number, _COMMENT_AFTER.sub(r"\1", line)) for number, line in lines if not _is_comment(line)
    ]
    delimiter = _delimiter([line for _, line in body])
    rows = [(number, _cells(line, delimiter)) for number, line in body]
    numeric = [(number, cells) for number, cells in rows if _is_data(cells)]
    if not numeric:
        raise ValueError(f"There are no rows of numbers in {origin}; give one row per pixel.")
    width = Counter(len(cells) for _, cells in numeric).most_common(1)[0][0]
    # A title such as "Arc 12" holds a number too, but is not laid out like the rows below it.
    pattern = Counter(_layout(cells) for _, cells in numeric).most_common(1)[0][0]
    first = next(
        number
        for number, cells in numeric
        if _layout(cells) == pattern or _is_damaged_row(cells, width)
    )
    for number, cells in reversed([row for row in rows if row[0] < first]):
        if not _has_spoilt_number(cells, width):
            break
        first = number
    rows = [(number, cells) for number, cells in rows if first <= number <= numeric[-1][0]]
    above = [line.strip().lstrip(_COMMENT) for number, line in lines if number < first]
    headings = _headings(above, delimiter, width)
    if delimiter == "," and _may_be_one_column([cells for _, cells in rows], headings):
        if not above:
            raise ValueError(
                f"Line {first} of {origin} may hold two columns or one number with a decimal "
                "comma; add a heading to each column."
            )
        rows, headings = [(number, [",".join(cells)]) for number, cells in rows], above[-1:]
    return TextTable(origin, headings, [row[1] for row in rows], [row[0] for row in rows])


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, but join the lines over which a quoted cell runs."""
    lines, start = text.split("\n"), 0
    while start < len(lines):
        stop = start + _lines_in_record(lines, start)
        yield start + 1, " ".join(lines[start:stop])
        start = stop


def _lines_in_record(lines: list[str], start: int) -> int:
    """Count the lines of the record that begins at `start`. A stray quote joins none."""
    if lines[start].count('"') % 2 == 0 or _is_comment(lines[start]):
        return 1
    # The delimiter is not known yet, since it is found from whole records.
    for delimiter in _DELIMITERS + " ":
        rest = (lines[index].rstrip() for index in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            next(reader)
            ends = lines[start], lines[start + reader.line_num - 1]
            # Ditto marks in two rows look like the quotes around one cell.
            if reader.line_num > 1 and not all(map(_DITTO.search, ends)):
                return reader.line_num
    return 1


def _is_comment(line: str) -> bool:
    start = re.split(r"[\s,;|]", line.strip())[0]
    return line.lstrip()[0] in _COMMENT and not _NO_VALUE.fullmatch(start)


def _layout(cells: list[str]) -> tuple[bool, ...]:
    return tuple(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    return any(_layout(cells))


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """Tell a row with a bad or missing cell from a title, so that the cell gets reported."""
    layout = _layout([cell for cell in cells if cell])
    return all(layout) or (len(cells) == width and layout[0] and 2 * sum(layout) >= width)


def _has_spoilt_number(cells: list[str], width: int) -> bool:
    """Tell whether this is a row with a bad cell, which must not be dropped as a heading."""
    kinds = _NUMBER, _NO_VALUE, _MISTYPED
    return len(cells) == width and all(any(k.fullmatch(cell) for k in kinds) for cell in cells)


def _delimiter(lines: list[str]) -> str | None:
    """Return the mark that most rows hold, or None for blanks."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[len(lines) // 2 :][:50]]
    for mark in _DELIMITERS:
        if 2 * sum(mark in line for line in sample) > len(sample):
            # In "1 4000,5" blanks separate the columns, and the comma is decimal.
            blanks = mark == "," and all(re.search(r"\d +[-+\d]", line) for line in sample)
            mixed = mark == "\t" and any(re.search(r"\.\d+ +[-+\d]", line) for line in sample)
            return None if blanks or mixed else mark
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = _WORD.findall(line)
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().lstrip("=").strip("\"' ") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _headings(above: list[str], delimiter: str | None, width: int) -> list[str]:
    """Return the headings from the lines above the numbers.

    They are in the last line. If that holds units, the names are in the line before it.
    """
    if width == 1:
        split = [[line.strip(' \t",;')] for line in above[-2:]]
    else:
        split = [_cells(line, delimiter) for line in above[-2:]]
        split = [
            cells if len(cells) > 1 else _cells(line, None)
            for cells, line in zip(split, above[-2:], strict=True)
        ]
    if not split:
        return [""] * width
    last = split[-1]
    if len(split) == 2 and len(split[0]) == width and any(map(_is_unit, last)):
        if delimiter is not None:
            last = last + [""] * (width - len(last))
        if len(last) == width:
            return [f"{name} ({unit})" for name, unit in zip(split[0], last, strict=True)]
    if delimiter is not None and len(last) > width > 1:
        return last[:width]  # The last columns have headings but no values.
    return last if len(last) == width else [""] * width


def _is_unit(cell: str) -> bool:
    return parse_axis_unit(cell.strip("()[]")) not in (None, u.pix)


def _may_be_one_column(rows: list[list[str]], headings: list[str]) -> bool:
    """Tell whether rows such as "4000,25" may be single numbers with a decimal comma."""
    if len(headings) != 2 or any(headings) or not all(len(row) <= 2 for row in rows):
        return False
    counts_pixels = [row[0] for row in rows[:2]] in (["0", "1"], ["1", "2"])
    return not counts_pixels and all(cell.isdigit() for row in rows for cell in row)
