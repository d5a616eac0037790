"""Bytes to text, and text to numbers and names."""

import math
import re
import sys
from pathlib import Path

from charset_normalizer import from_bytes

# A short file gives too little to guess from, so the guess is narrowed. UTF-8 is taken wherever it fits, and numbers
# are the same in every legacy code page, so Western Europe's stands for all.
_WIDE_ENCODINGS, _LEGACY = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"], ["cp1252", "latin_1"]
_BINARY = {
    b"MATLAB 5.0 MAT": "a MATLAB",
    b"MATLAB 7.3 MAT": "a MATLAB",
    b"\x93NUMPY": "a NumPy",
    b"<stata_dta>": "a Stata",
    b"\x89HDF": "an HDF5",
}
_ADVICE = "save states as CSV, and parameters as TOML or JSON"
_WIDE = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")  # as East Asian keyboards type them
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_text(path: str) -> str:
    """With plain newlines."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text; {_ADVICE}")
    for start, program in _BINARY.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {program} file, not text; {_ADVICE}")
    likely = _WIDE_ENCODINGS if b"\0" in data[:2] or data[:2] in (b"\xff\xfe", b"\xfe\xff") else ["utf_8"]
    matches = (from_bytes(data, cp_isolation=each, threshold=math.inf) for each in (likely, _LEGACY))
    text = str(next(filter(None, matches)).best())
    text = re.sub(r"(?<=[^\0])\0+(?=[\"',;|\s]|$)", "", text)  # fixed-width exports pad a cell with these
    if re.search("[\0-\x08]", text):
        raise ValueError(f"{path} is cut off, or is not text; {_ADVICE}")
    text = re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text).replace("\xa0", " "))
    return re.sub(r"(?m)^```\w*$", "", text)  # as around text copied from a web page


def decimal_mark(text: str) -> str:
    """The comma or the point, if this number shows which it uses. Empty for 12, and for 1,234."""
    text = _tidy(text)
    marks = re.findall("[.,]", text)
    if not marks or _THOUSANDS.fullmatch(text):
        return ""
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def may_group_thousands(text: str) -> bool:
    """Whether the point in this number, as in 52.000, would mark thousands where decimal commas are used."""
    return "." in text and _THOUSANDS.fullmatch(_tidy(text)) is not None


def parse_number(text: str, where: str, mark: str = "") -> float:
    """`mark` is the decimal mark of the numbers around it, if that is known."""
    tidy = _tidy(text)
    mark = mark or decimal_mark(text)
    if not mark and "," in tidy:
        raise ValueError(
            f"{where}: {text.strip()!r} could be {tidy.replace(',', '.')} or {tidy.replace(',', '')}; write either"
        )
    mark, grouping = (",", "[. ']") if mark == "," else (".", "[, ']")
    whole, point, rest = tidy.partition(mark)
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({grouping}\d{{3}})+", whole):
        whole = re.sub(grouping, "", whole)
    plain = "" if mark == "," and "." in whole + rest else f"{whole}{'.' if point else ''}{rest}"
    if not _PLAIN.fullmatch(plain) or not math.isfinite(float(plain)):
        mixed = (
            f", since the others have {mark!r} as their decimal mark" if decimal_mark(text) not in ("", mark) else ""
        )
        raise ValueError(f"{where}: " + (f"{text.strip()!r} is not a finite number{mixed}" if tidy else "it is empty"))
    return float(plain)


def with_leading_minus(text: str) -> str:
    """Spreadsheets and ledgers may save -0.05 as (0.05) or as 0.05-."""
    found = re.fullmatch(r"\(([\d., ']+)\)|([\d., ']+)-", text.strip())
    return f"-{(found[1] or found[2]).strip()}" if found else text


def _tidy(text: str) -> str:
    text = text.translate(_WIDE).strip().strip("\"'").strip().lower().replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"(?<=\d)d(?=[+-]?\d+$)", "e", text.replace("\u202f", " ").replace("\u2019", "'"))
