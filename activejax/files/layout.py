"""Find a table's header and its first row of data, under titles and comments."""

import collections
import re

from activejax.files.numbers import is_missing
from activejax.files.text_rows import Row, Sheet, is_number_like


def find_table(head: list[Row], sheet: Sheet) -> tuple[list[str] | None, int, int]:
    """The columns' names if there are any, the index in `head` of the first row of data, and the width."""

    def pattern(cells: list[str]) -> tuple[bool, ...]:
        return tuple(is_number_like(cell) or is_missing(cell) for cell in cells)

    numeric = [cells for _, cells in head if any(map(is_number_like, cells))]
    if not numeric:
        raise ValueError("It holds no numbers: it is empty, or all its values are missing or text. Check the file.")
    width = collections.Counter(map(len, reversed(numeric))).most_common(1)[0][0]
    typical = [cells for cells in numeric if len(cells) == width]
    holds_numbers = [
        2 * sum(is_number_like(cells[i]) for cells in typical) > sum(not is_missing(cells[i]) for cells in typical)
        for i in range(width)
    ]

    def is_data(cells: list[str]) -> bool:
        fits = [fit for fit, wanted in zip(pattern(cells), holds_numbers, strict=False) if wanted]
        has_number = any(is_number_like(cell) for cell, wanted in zip(cells, holds_numbers, strict=False) if wanted)
        # A padded title has empty cells where the numbers belong, and a row of NA has words.
        spelt_out = all(cell for cell, wanted in zip(cells, holds_numbers, strict=False) if wanted)
        return (
            len(cells) >= width - 1
            and len(fits) > 0
            and (2 * sum(fits) >= len(fits) if has_number else all(fits) and spelt_out)
        )

    start = next((index for index, (_, cells) in enumerate(head) if is_data(cells) and len(cells) >= min(width, 2)), 0)
    first = head[start][1]
    counted = [cell for cell in first if cell] == [str(i) for i in range(width - (first[0] == ""))]
    if start == 0 and counted and width > 1 and len(head) > 1 and not all(cell.isdigit() for cell in head[1][1]):
        start = 1  # pandas numbers the columns that have no names
    above = [cells for _, cells in head[max(start - 2, 0) : start]]
    if len(above) == 2 and len(above[0]) == width and all(re.fullmatch(r"([\[(].*[\])])?", cell) for cell in above[1]):
        above.pop()  # a row of units
    if above and len(above[-1]) == width - 1 and not any(cells[-1] for cells in typical):
        return [*above[-1], ""], start, width
    if above and len(above[-1]) == width - 1 and _counts_rows([cells[0] for cells in typical]):
        return ["", *above[-1]], start, width  # R leaves the row names' column without a header
    if above and len(above[-1]) >= width and not any(above[-1][width:]):
        return above[-1][:width], start, width
    if above and 1 < len(above[-1]) != width and sheet.separator not in (" ", None):
        raise ValueError(
            f"Line {head[start - 1][0]} has {len(above[-1])} cells and the rows below have {width}. If it is the "
            "header, look for decimal commas or unquoted separators. If it is a title, start it with #."
        )
    if (
        above
        and sheet.separator == ","
        and width == 2
        and " " not in above[-1][0]
        and all(cell.lstrip("-").isdigit() for cells in typical for cell in cells)
    ):
        raise ValueError(
            "This may be one column with decimal commas, or two columns. Give separator as ';' or name both."
        )
    return _names_in_comments(sheet, width), start, width


def _counts_rows(cells: list[str]) -> bool:
    return (all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells)) or not any(
        map(is_number_like, cells)
    )


def _names_in_comments(sheet: Sheet, width: int) -> list[str] | None:
    text = "".join(sheet.comments)
    plumed = re.search(r"^\s*#!\s*FIELDS\s+(.*)", text, re.MULTILINE)
    if plumed:
        names = re.split(r"[\s,;]+", plumed[1].strip(" \t,;"))
        if len(names) != width:
            raise ValueError(f"Its FIELDS line names {len(names)} columns and the rows have {width}. Mend one of them.")
        return names
    axis = dict(re.findall(r'^@\s*([xy])axis\s+label\s+"(.*)"', text, re.MULTILINE))
    legends = dict(re.findall(r'^@\s*s(\d+)\s+legend\s+"(.*)"', text, re.MULTILINE))
    if axis or legends:  # GROMACS
        return [
            axis.get("x", ""),
            *(legends.get(str(i), axis.get("y", "") if width == 2 else "") for i in range(width - 1)),
        ]
    last = sheet.comments[-1].lstrip("#%/ ").strip() if sheet.comments else ""
    names = [
        name.strip()
        for name in last.split(sheet.separator if sheet.separator != " " and str(sheet.separator) in last else None)
    ]
    return names if len(names) == width else None  # as numpy.savetxt writes a header
