"""Find a table's header and its first row of data, under titles and comments."""

import collections
import re

import numpy as np

from activejax.base import checks
from activejax.readers.comments import Row
from activejax.readers.numbers import holds_numbers, is_missing, is_number_like
from activejax.readers.text_rows import Sheet

_PREFIXED = "[pnuµμmcdkMG]?(m|s|g|l|L|N|J|V|W|Pa|Hz|eV|mol|cal|rad|bar)"
_UNIT = f"({_PREFIXED}|°?[CFK]|[hÅ°%1-]|min|sec|deg|px|pixels?|microns?|days?|years?)"
_UNITS = re.compile(rf"([\[(].*[\])]|{_UNIT}(\^?-?\d|[²³])?([/*· ]{_UNIT}(\^?-?\d|[²³])?)*)?")
_YEARS = range(1700, 2201)


def find_table(head: list[Row], sheet: Sheet, may_be_labels: bool = False) -> tuple[list[str] | None, int, int]:
    """The columns' names if there are any, the index in `head` of the first row of data, and the width."""
    numeric = [cells for _, cells in head if any(map(is_number_like, cells))]
    if not numeric and may_be_labels and len(head) > 1:
        start = [len(cells) for _, cells in head].index(len(head[-1][1]))
        return head[start][1], start + 1, len(head[start][1])
    if not numeric:
        raise ValueError("It holds no numbers: it is empty, or all its values are missing or text. Check the file.")
    width = collections.Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    typical = [cells for cells in numeric if len(cells) == width]
    start = _first_data_row([cells for _, cells in head], typical)
    has_names_above = start > 0 and sum(map(bool, head[start - 1][1])) >= max(width - 1, 2)
    if not has_names_above and _is_header_of_numbers(head[start], typical):
        return head[start][1], start + 1, width
    return _header(head[max(start - 2, 0) : start], typical, sheet) or _names_in_comments(sheet, width), start, width


def _is_header_of_numbers(row: Row, typical: list[list[str]]) -> bool:
    """Years or wavelengths: whole numbers in order, which are unlike the columns below them."""
    (number, cells), below = row, [cells for cells in typical if cells is not row[1]]
    places = [i for i, cell in enumerate(cells) if is_number_like(cell)]
    if (
        len(cells) != len(typical[0])
        or not below
        or not all(cells[i].isdecimal() and len(cells[i]) < 9 for i in places)
    ):
        return False
    values = [int(cells[i]) for i in places]
    if not values or set(np.sign(np.diff(values))) not in (set(), {1}, {-1}):
        return False

    def is_foreign(value: int, column: list[str]) -> bool:
        known = [float(cell) for cell in column if re.fullmatch(r"-?\d+", cell)]
        return (
            not known
            or 2 * len(known) < len(column)
            or not 2 * min(known) - max(known) <= value <= 2 * max(known) - min(known)
        )

    columns, has_words = [[cells[i] for cells in below] for i in places], len(places) < len(cells)
    are_years = all(value in _YEARS for value in values)
    if are_years and len(values) > 1:
        is_header = max(abs(np.diff(values))) <= 10 or all(map(is_foreign, values, columns))
        is_header &= not all(cell.isdecimal() and int(cell) in _YEARS for column in columns for cell in column)
    else:
        is_even = len(values) > 2 and len(set(np.diff(values))) == 1 and min(values) > 0
        is_header = has_words and len(below) > 2 and (are_years or is_even) and all(map(is_foreign, values, columns))
    if is_header and not (has_words and are_years and len(values) > 1):
        checks.warn(f"Line {number} holds numbers, and was taken for the header. If it is data, put names above it.")
    return bool(is_header)


def _first_data_row(rows: list[list[str]], typical: list[list[str]]) -> int:
    width = len(typical[0])
    numeric = [i for i in range(width) if holds_numbers([cells[i] for cells in typical])]

    def is_data(cells: list[str]) -> bool:
        values = [cells[i] for i in numeric if i < len(cells)]
        if len(cells) < max(width - 1, min(width, 2)) or not values:
            return False
        if any(is_number_like(cell.replace(" ", "")) for cell in values):
            return 2 * sum(is_number_like(cell.replace(" ", "")) or is_missing(cell) for cell in values) >= len(values)
        return all(cell and is_missing(cell) for cell in values)  # a row of NA, and not a padded title

    start = next((index for index, cells in enumerate(rows) if is_data(cells)), 0)
    # pandas numbers the columns that have no names.
    counted = [cell for cell in rows[0] if cell] == [str(i) for i in range(width - (rows[0][0] == ""))]
    if counted and width > 1 and len(rows) > 1 and not all(cell.isdigit() for cell in rows[1]):
        return 1
    return start


def _header(above: list[Row], typical: list[list[str]], sheet: Sheet) -> list[str] | None:
    width = len(typical[0])
    if not above:
        return None
    is_units = all(re.fullmatch(r"([\[(].*[\])])?", cell) for cell in above[-1][1])
    # Without brackets, a row of units has only symbols of units, under names that are all there.
    is_units |= all(map(_UNITS.fullmatch, above[-1][1])) and len(set(above[0][1]) - {""}) == width
    number, names = above[0] if is_units and len(above[0][1]) == width else above[-1]
    if len(names) >= width and not any(names[width:]):
        return names[:width]
    if len(names) == width - 1 and not any(cells[-1] for cells in typical):
        return [*names, ""]
    whole_numbers = all(cell.lstrip("-").isdigit() for cells in typical for cell in cells)
    if sheet.separator == "," and width == 2 and whole_numbers and " " not in names[0]:
        raise ValueError("This may be one column with decimal commas, or two. Give separator as ';' or name both.")
    labels = [cells[0] for cells in typical]
    is_counter = labels == [str(row) for row in range(1, len(labels) + 1)]
    if len(names) == width - 1 and (is_counter or not any(map(is_number_like, labels))):
        return ["", *names]  # R leaves the row names without a header
    if len(names) > 1 and sheet.separator not in (" ", None):
        raise ValueError(
            f"Line {number} has {len(names)} cells and the rows below have {width}. If it is the header, look for "
            "decimal commas or unquoted separators. If it is a title, start it with #."
        )
    return None


def _names_in_comments(sheet: Sheet, width: int) -> list[str] | None:
    text = "".join(sheet.comments)
    plumed = re.search(r"^\s*#![\s,;]*FIELDS[\s,;]+(.*)", text, re.MULTILINE)
    if plumed:
        names = re.split(r"[\s,;]+", plumed[1].strip(" \t,;"))
        if len(names) != width:
            raise ValueError(f"Its FIELDS line names {len(names)} columns and the rows have {width}. Mend one of them.")
        return names
    axis = dict(re.findall(r'^@\s*([xy])axis\s+label\s+"(.*)"', text, re.MULTILINE))
    legends = dict(re.findall(r'^@\s*s(\d+)\s+legend\s+"(.*)"', text, re.MULTILINE))
    if axis or legends:  # GROMACS
        lone = axis.get("y", "") if width == 2 else ""
        return [axis.get("x", ""), *(legends.get(str(i), lone) for i in range(width - 1))]
    last = sheet.comments[-1].lstrip("#%/ ").strip() if sheet.comments else ""
    separator = sheet.separator if sheet.separator != " " and str(sheet.separator) in last else None
    names = [name.strip() for name in last.split(separator)]
    return names if len(names) == width else None  # as numpy.savetxt writes a header
