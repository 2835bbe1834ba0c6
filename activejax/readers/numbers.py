"""From cells of text to numbers, whichever decimal mark they use."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable

import numpy as np

_MISSING_WORDS = {"na", "n/a", "n.a.", "nan", "-nan", "null", "none", "<na>", "#n/a", "missing"}
_MISSING_MARKS = {"", "?", "-", "--", "–", "—", "."}
_INFINITE = {"inf", "+inf", "-inf", "infinity", "-infinity"}
_NUMBER_LIKE = re.compile(r"[-+−]?(\d[\d.,'’\u00a0\u202f]*(?<!,)|[.,]\d+)([eEdD][-+−]?\d+)?")
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)[dD](?=[-+]?\d)")
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


def holds_numbers(column: list[str]) -> bool:
    present = [cell for cell in column if not is_missing(cell)]
    if not present:
        return any("inf" in cell.lower() for cell in column)  # an energy can be infinite for many rows
    return 2 * sum(is_number_like(cell.replace(" ", "")) for cell in present) > len(present)


def is_missing(cell: str) -> bool:
    """Among numbers. Among labels only a blank is, since "None" and "NA" may be labels too."""
    return cell in _MISSING_MARKS or cell.lower() in _MISSING_WORDS or cell.lower() in _INFINITE


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that these number-like cells use. 1,234 alone does not tell, and raises an error."""
    proof: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for cell in cells:
        marks = [character for character in cell if character in ".,"]
        if len(marks) > 1:  # 1,234.5 or 1,234,567
            proof.setdefault(marks[-1] if marks[0] != marks[-1] else {".": ",", ",": "."}[marks[0]], cell)
        elif marks:
            (unclear if _COULD_BE_THOUSANDS.fullmatch(cell) else proof).setdefault(marks[0], cell)
    if len(proof) == 2:
        raise ValueError(f"The numbers mix decimal marks, as in {proof['.']!r} and {proof[',']!r}. Use one throughout.")
    if proof:
        return next(iter(proof))
    if "," in unclear:
        raise ValueError(f"In {unclear[',']!r} the comma may mark decimals or thousands. Give decimal as ',' or '.'.")
    return "."


def parse(cells: list[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for missing ones, and a mask of the cells that are neither numbers nor missing."""
    text = "\n".join(cells)
    if "_" not in text and (decimal == "." or "." not in text):  # Python would take 1_000 for a number
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        with contextlib.suppress(ValueError):
            return np.array(plain, np.float64), np.zeros(len(cells), bool)
    tidy = _tidier(decimal)
    tidied = [tidy(cell) for cell in cells]
    others = (cell if cell.lower() in _INFINITE else "nan" for cell in cells)
    values = np.array([number or other for number, other in zip(tidied, others, strict=True)], np.float64)
    return values, np.array([not (one or is_missing(cell)) for one, cell in zip(tidied, cells, strict=True)], bool)


@functools.cache
def _tidier(decimal: str) -> Callable[[str], str | None]:
    """A function that writes a cell as Python would, or gives None if it is no number."""
    grouping = re.compile("[" + {".": ",", ",": "."}[decimal] + "'’ \u00a0\u202f]")
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}({grouping.pattern}\d{{3}})+([{decimal}]\d*)?")
    valid = re.compile(rf"[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?")

    def tidy(cell: str) -> str | None:
        if not valid.fullmatch(cell):
            cell = _FORTRAN_EXPONENT.sub("e", cell.replace("−", "-"))
            cell = grouping.sub("", cell) if grouped.fullmatch(cell) else cell
            if not valid.fullmatch(cell):
                return None
        return cell.replace(",", ".")

    return tidy
