"""Turn the dates of some rows into periods."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from sparsegrid.solvers.arrays import FloatArray, IntArray

# A year and a numbered part of it: 1990Q1, 1990:1, 1990-03, 1990m3, 199003, Q1 1990, 1Q90, Mar-90.
_YEAR_FIRST = re.compile(r"(?i)(?P<year>\d{4}|\d\d(?=\W*[qm]))\W*(?P<letter>[qmhst]?)\W*(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?i)(?P<letter>[qmhst]?)(?P<part>\d\d?)(?:[qt]|\W)\W*(?P<year>\d{4}|\d\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?i)({'|'.join(_MONTHS)})[a-z]*")
_DATE = re.compile(r"(?i)|unnamed: 0|(\w+[ _])?(dates?|time|period)|year|quarter|qtr|month|t|obs")
_LIKE_A_DATE = re.compile(r"(?i)\d[-/:]\d|\d\.\d+\.\d|\d\W*[qm]\d|^[a-z]+\d?\W+\d\d")
_UNEVEN = 0.15  # of a step; months differ by less


def date_labels(columns: Mapping[str, Any]) -> list[str]:
    """Of the columns that are named like dates; or else of the first, if it is text that looks like one."""
    first = [label for label in list(columns)[:1] if _LIKE_A_DATE.search(str(columns[label][0]))]
    return [label for label in columns if _DATE.fullmatch(label.strip())] or first


def periods_of(dates: Sequence[str]) -> IntArray | None:
    """Each row's period, from 0, whatever their order. None if they are no dates.

    01/04/1990 and 1990.2 can be read in several ways. The one that leaves the fewest periods without a row is taken.
    """
    dates, readings, trouble = [date.strip() for date in dates], [], None
    ways: list[Callable[[Sequence[str]], FloatArray]] = [_numbers, _parts_of_years]
    ways += [partial(_days, day_first=False), partial(_days, day_first=True)]
    for way in ways:
        with suppress(ValueError, OverflowError):
            times = way(dates)
            try:
                readings.append(_evenly(times, dates))
            except ValueError as error:
                trouble = trouble or error
        if readings and readings[-1].max() < len(dates):
            break
    if trouble and not readings:
        raise trouble
    odd = [] if readings or len(dates) == 1 else [date for date in dates if periods_of([date]) is None]
    if 0 < len(odd) < len(dates) / 2:
        raise ValueError(f"among the dates, {odd[0]!r} is none; mend that row, or remove it")
    return min(readings, key=np.max, default=None)


def _evenly(times: FloatArray, dates: Sequence[str]) -> IntArray:
    order = np.argsort(times, kind="stable")
    gaps, periods = np.diff(times[order]), np.zeros(len(times), dtype=np.int64)
    for row in np.flatnonzero(gaps == 0)[:1]:
        raise ValueError(f"the date {dates[order[row]]} is there twice; for several paths, add a column named path")
    if len(gaps):
        steps = gaps / gaps[gaps < (1 + 2 * _UNEVEN) * gaps.min()].mean()
        wrong = np.abs(steps - steps.round()) > _UNEVEN
        if wrong.any() or steps.sum() > 10 * len(times):
            row = wrong.argmax() if wrong.any() else steps.argmax()
            between = f"{dates[order[row]]} is followed by {dates[order[row + 1]]}"
            raise ValueError(f"the dates are not evenly spaced: {between}. Mend them, or leave their column out")
        periods[order[1:]] = steps.round().cumsum()
    return periods


def _numbers(dates: Sequence[str]) -> FloatArray:
    return np.asarray_chkfinite([float(date.replace(",", ".")) for date in dates])


def _parts_of_years(dates: Sequence[str]) -> FloatArray:
    dates = [_MONTH.sub(lambda name: f"m{_MONTHS.index(name[1].lower()) + 1}", date) for date in dates]
    if len(
        found := [each for date in dates if (each := _YEAR_FIRST.fullmatch(date) or _YEAR_LAST.fullmatch(date))]
    ) < len(dates):
        raise ValueError
    years, parts = (np.array([int(each[name]) for each in found]) for name in ("year", "part"))
    years = np.where(years < 100, datetime.now().year - (datetime.now().year - years) % 100, years)
    count = {"m": 12, "h": 2, "s": 2}.get(found[0]["letter"].lower(), 4 if parts.max() <= 4 else 12)
    if not 1 <= parts.min() <= parts.max() <= count:
        raise ValueError
    return years + parts / count


def _days(dates: Sequence[str], day_first: bool) -> FloatArray:
    """A year of two digits lies in the past."""
    from dateutil.parser import parse

    origin = datetime(2000, 1, 1)
    days = [parse(date, dayfirst=day_first, default=origin, ignoretz=True) for date in dates]
    early = [
        day.year > datetime.now().year and str(day.year) not in date for day, date in zip(days, dates, strict=True)
    ]
    return np.array([(day - origin).total_seconds() / 86400 for day in days]) - 36525 * np.array(early)
