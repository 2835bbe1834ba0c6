"""From cells of text to numbers, whichever decimal mark they use."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "null",
    "none",
    "<na>",
    "#n/a",
    "?",
    "-",
    "--",
    "–",
    "—",
    ".",
    "missing",
}
_INFINITE = {"inf", "+inf", "-inf", "infinity", "-infinity"}
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or cell.lower() in _INFINITE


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
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, np.float64), np.zeros(len(cells), bool)
        except ValueError:
            pass
    text = pd.Series(cells, dtype=object).str.replace("−", "-").str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)
    grouping = "[" + {".": ",", ",": "."}[decimal] + "'’ \u00a0\u202f]"
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{decimal}]\d*)?")
    text = text.where(~grouped, text.str.replace(grouping, "", regex=True))
    valid = text.str.fullmatch(rf"[-+]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?").to_numpy(bool)
    values = np.array(text.where(valid, "nan").str.replace(",", ".").tolist(), np.float64)
    return values, ~valid & ~np.array([is_missing(cell) for cell in cells], bool)
