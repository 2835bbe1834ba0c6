"""Find a table's header and its first row of data, under titles and comments."""

import collections
import re

from activejax.readers.numbers import is_missing
from activejax.readers.text_rows import Row, Sheet, is_number_like


def find_table(head: list[Row], sheet: Sheet) -> tuple[list[str] | None, int, int]:
    """The columns' names if there are any, the index in `head` of the first row of data, and the width."""
    numeric = [cells for _, cells in head if any(map(is_number_like, cells))]
    if not numeric:
        raise ValueError("It holds no numbers: it is empty, or all its values are missing or text. Check the file.")
    width = collections.Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    typical = [cells for cells in numeric if len(cells) == width]
    start = _first_data_row([cells for _, cells in head], typical)
    return _header(head[max(start - 2, 0) : start], typical, sheet) or _names_in_comments(sheet, width), start, width


def holds_numbers(column: list[str]) -> bool:
    present = [cell for cell in column if not is_missing(cell)]
    if not present:
        return any("inf" in cell.lower() for cell in column)  # an energy can be infinite for many rows
    return 2 * sum(is_number_like(cell.replace(" ", "")) for cell in present) > len(present)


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
    # Without brackets, units show by being blank or repeated, under names that are neither.
    has_row_names = above[-1][1][0] == "" and len({cells[0] for cells in typical}) == len(typical)  # as pandas writes
    is_units |= len(set(above[-1][1]) - {""}) + has_row_names < width == len(set(above[0][1]) - {""})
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
