"""From the bytes of a text file or a workbook to rows of cells."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from activejax.base import checks
from activejax.readers import lammps
from activejax.readers.comments import MARK, CommentRule, Record, Row
from activejax.readers.numbers import is_number_like

HEAD = 2000  # lines from which the layout is worked out
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


class Sheet(NamedTuple):
    rows: Iterator[Row]  # without blank lines and comments
    comments: list[str]  # those of the head
    separator: str | None  # None for a workbook
    left_out: list[str]  # what readers of the rows have passed over, in words
    is_labelled: bool = False  # whether the user has said that the first column holds labels, and some have a mark


def open_text(
    path: Path, encoding: str | None, separator: str | None, labelled: Collection[str], as_tracks: bool
) -> Sheet:
    encoding = encoding or _encoding(path)
    head = [line for _, line in itertools.islice(_lines(path, encoding), HEAD)]
    if head and head[0].startswith(lammps.MARK):
        return Sheet((lammps.track_rows if as_tracks else lammps.table_rows)(_lines(path, encoding)), [], " ", [])
    declared = re.fullmatch(r'"?sep=(.)"?', head[0].strip("\n")) if head else None
    separator = separator or (declared[1] if declared else _separator(head))
    if len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    lines = itertools.islice(_lines(path, encoding), int(bool(declared)), None)
    return _sheet(_split(lines, separator), separator, labelled)


def _sheet(records: Iterator[Record], separator: str | None, labelled: Collection[str]) -> Sheet:
    head, left_out = list(itertools.islice(records, HEAD)), list[str]()
    rule = CommentRule.of(head, separator)
    names = {"0", "x0", *(record.cells[0].casefold() for record in head if record.number == rule.begins)}
    told = rule.with_labels() if names & {name.casefold() for name in labelled} else None
    is_labelled = told is not None and any(record.marked and not told.is_comment(record) for record in head)
    rule = told or rule
    last = max((record.number for record in head if not rule.is_comment(record)), default=0)
    comments = [record.marked or "" for record in head if rule.is_comment(record) and record.number < last]
    return Sheet(rule.rows(itertools.chain(head, records), left_out), comments, separator, left_out, is_labelled)


def open_workbook(path: Path, labelled: Collection[str]) -> Sheet:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
            sheets[sheet.title] = [["" if cell is None else str(cell).strip() for cell in row] for row in sheet.values]
    except Exception as error:
        raise ValueError(f"{path} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    with_numbers = [name for name, rows in sheets.items() if any(map(is_number_like, itertools.chain(*rows)))]
    if len(with_numbers) > 1:
        raise ValueError(f"{path} has numbers on several sheets ({', '.join(with_numbers)}). Save one alone.")
    rows = sheets[with_numbers[0]] if with_numbers else []
    width = max(map(len, rows), default=0)
    texts = (" ".join(row).strip() + "\n" if row and MARK.match(row[0]) else None for row in rows)
    padded = (row + [""] * (width - len(row)) for row in rows)
    return _sheet(map(Record, itertools.count(1), padded, texts), None, labelled)


def _encoding(path: Path) -> str:
    with open(path, "rb") as file:
        start = file.read(2**20)
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    if b"\0" in start.rstrip(b"\0"):
        for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if zeros.count(0) > 0.7 * len(zeros):
                return name
        raise ValueError(f"{path} is a binary file of a kind that is not read. Save it as CSV, xlsx, NPY or NPZ.")
    try:
        with open(path, encoding="utf-8") as file:
            while file.read(2**24):
                pass
        return "utf-8-sig"
    except UnicodeDecodeError:
        import charset_normalizer

    # Numbers read the same in every code page. Among those that fit, the Western one is by far the likeliest.
    matches = charset_normalizer.from_bytes(start)
    fitting = [name for match in matches for name in match.could_be_from_charset]
    name = "cp1252" if "cp1252" in fitting or not fitting else fitting[0]
    checks.warn(f"{path} is not UTF-8, and was read as {name}. If names look wrong, give its encoding.")
    return name


def _lines(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    try:
        with open(path, encoding=encoding) as file:
            for number, line in enumerate(file, 1):
                if line.strip(" \t\n\0\x1a\ufeff"):
                    yield number, line.lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path} cannot be read as {encoding} ({error}). Give its encoding.") from None


def _split(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Record]:
    """A quoted cell may go on over several lines. A quote inside a comment opens nothing."""
    texts = ((number, line, line.replace("\t", " ").strip() if separator == " " else line) for number, line in lines)
    for number, line, text in texts:
        marked = line if MARK.match(line) else None
        if '"' not in text:
            cells = text.split(separator) if separator != " " else list(filter(None, text.split(" ")))
        else:
            more = () if marked and not line.lstrip().startswith('"') else (text for *_, text in texts)
            cells = _quoted(number, itertools.chain([text], more), separator)
        yield Record(number, [cell.strip() for cell in cells], marked)


def _quoted(number: int, texts: Iterable[str], separator: str) -> list[str]:
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        raise ValueError(f"Line {number} cannot be split into cells ({error}). Look for an unclosed quote.") from None
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    if reader.line_num > 1 and any(
        separator in line and any(map(is_number_like, line.split(separator))) for line in inner
    ):
        raise ValueError(f"Line {number} opens a quote that takes in the rows below it. Close it, or remove it.")
    return cells


def _separator(lines: list[str]) -> str:
    """The one that splits the lines evenly and leaves the cleanest numbers."""
    lines = (list(itertools.dropwhile(MARK.match, lines)) or lines)[:300]

    def merit(separator: str) -> tuple[bool, float]:
        records = []
        with contextlib.suppress(ValueError):  # which is raised again when the rows are read
            for record in _split(enumerate(lines), separator):
                records += [record] * any(record.cells)
        are_comments = 3 * sum(record.marked is not None for record in records) < len(records)  # more would be rows
        rows = [record.cells for record in records if not (record.marked and are_comments)]
        numeric = [cells for cells in rows if any(map(is_number_like, cells))]
        if not numeric:  # a table of labels
            return len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and separator != " ", 0.0
        width, count = collections.Counter(map(len, numeric)).most_common(1)[0]
        clean = sum(len(cell) + 1 for cells in numeric for cell in cells if is_number_like(cell))
        # Decimal commas also split evenly, but then the header has too few cells.
        has_one_name = [len(cells) for cells in rows[: rows.index(numeric[0])][-1:]] == [1]
        one_column = separator == "," and width <= 2 and has_one_name and count < len(numeric)
        evenness = 0.8 + 0.2 * count / len(numeric)
        return width > 1 and not one_column, clean * evenness * (0.9 if separator == " " else 1)

    best = max(_SEPARATORS, key=merit)
    return best if merit(best)[0] else "\t"
