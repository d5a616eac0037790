"""Data in the forms that users have read like clean ones, or the message names the cause."""

import kalman
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sparsegrid.solvers import SolveWarning
from sparsegrid.solvers.results.dates import periods_of
from sparsegrid.solvers.results.reading.data import read_data

pytestmark = pytest.mark.filterwarnings("error::sparsegrid.solvers.SolveWarning")
MODEL, ERRORS = kalman.LogGrowth(), {"log_y": 0.01, "log_c": 0.01}
DATA = kalman.sample(MODEL, ERRORS, 24)
DAYS = pd.date_range("1998-04-01", periods=24, freq="QS")


@pytest.fixture(scope="module")
def solution():
    return MODEL.solve(verbose=False)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.set_index(DAYS).iloc[::-1],
        lambda frame: frame.set_index(DAYS.to_period("Q")).sample(frac=1, random_state=0),
        lambda frame: frame.assign(DATE=DAYS.strftime("%d/%m/%Y")).iloc[::-1],
        lambda frame: frame.assign(year=DAYS.year, quarter=DAYS.quarter).iloc[::-1],
        lambda frame: frame.rename(columns={"log_y": "Log Y"}).astype("Float64"),
        lambda frame: frame.to_records(index=False),
        lambda frame: dict(frame.set_index(DAYS).iloc[::-1].items()),
    ],
)
def test_frames_are_put_in_order(solution, form):
    found = solution.filter(form(pd.DataFrame(DATA)), ERRORS, method="gaussian")
    assert found.log_likelihood == pytest.approx(kalman.log_likelihood(MODEL, DATA, ERRORS))


def test_a_files_name_will_do(solution, tmp_path):
    pd.DataFrame(DATA, DAYS).iloc[::-1].to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    found = solution.filter(tmp_path / "data.csv", ERRORS, method="gaussian")
    assert found.log_likelihood == pytest.approx(kalman.log_likelihood(MODEL, DATA, ERRORS))


def test_a_date_without_a_row_is_a_gap(solution):
    with pytest.warns(SolveWarning, match=r"2 period\(s\) have no row, as after 1999-04-01"):
        found = solution.filter(pd.DataFrame(DATA, DAYS).drop(DAYS[5:7]), ERRORS, method="gaussian")
    gapped = {name: np.where(np.isin(np.arange(24), [5, 6]), np.nan, series) for name, series in DATA.items()}
    assert found.log_likelihood == pytest.approx(kalman.log_likelihood(MODEL, gapped, ERRORS))
    assert len(found.smoothed) == 24


@pytest.mark.parametrize(
    "dates",
    [
        "1999Q3 1999Q4 2000Q1 2000Q3",
        "1999:3 1999:4 2000:1 2000:3",
        "1999.3 1999.4 2000.1 2000.3",
        "1999.5 1999.75 2000 2000.5",
        "3Q99 4Q99 1Q00 3Q00",
        "Q3-1999 Q4-1999 Q1-2000 Q3-2000",
        "1999M11 1999M12 2000M01 2000M03",
        "199911 199912 200001 200003",
        "1999-07 1999-10 2000-01 2000-07",
        "19990701 19991001 20000101 20000701",
        "7/1/99 10/1/99 1/1/00 7/1/00",
        "01.07.1999 01.10.1999 01.01.2000 01.07.2000",
        "Jul-1999 Oct-1999 Jan-2000 Jul-2000",
        "Jul-99 Oct-99 Jan-00 Jul-00",
        "36342 36434 36526 36708",
        "1999 2000 2001 2003",
    ],
)
def test_dates_give_periods(dates):
    assert periods_of(dates.split()).tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize(
    ("data", "errors", "more", "message"),
    [
        ({"log_y": DATA["log_y"]}, ERRORS, {}, "no column for the series log_c"),
        (DATA, {"logy": 0.01}, {}, "unknown series 'logy'; did you mean 'log_y'"),
        (DATA, {}, {}, "no more than 1 series exactly.*log_c, log_y"),
        (DATA, ERRORS | {"log_c": -1}, {}, "measurement error of log_c is -1"),
        (DATA, 0.01, {}, "one for each series"),
        (DATA, ERRORS, {"observed": ["log_y"]}, "observed has no entry for the series log_c"),
        (DATA, ERRORS, {"method": "gausian"}, "did you mean 'gaussian'"),
        (DATA, ERRORS, {"method": "gaussian", "particles": 100}, "has no particles"),
        (DATA | {"log_kk": DATA["log_y"]}, ERRORS, {}, "'log_kk' would not be used; did you mean 'log_k'"),
        (DATA | {"z": np.full(24, np.nan)}, ERRORS, {}, "series z has no values"),
        (DATA | {"z": np.full(24, np.inf)}, ERRORS, {}, "series z is inf in row 0"),
        (DATA | {"z": ["0,1"] * 24}, ERRORS, {}, "series z holds text"),
        (DATA | {"z": [0.0]}, ERRORS, {}, r"one value for each period.*z \(1,\)"),
        (DATA | {"year": [1990, *range(1990, 2013)]}, ERRORS, {}, "date 1990 is there twice"),
        (DATA | {"date": [0.5, *range(2, 25)]}, ERRORS, {}, "not evenly spaced: 0.5 is followed by 2"),
        (DATA | {"date": [*DAYS[:-1].astype(str), "Total"]}, ERRORS, {}, "among the dates, 'Total' is none"),
        (np.ones((24, 2)), ERRORS, {}, "must name their series"),
        ("data.csv", ERRORS, {}, "cannot read data.csv"),
        ({"gdp": DATA["log_y"]}, {}, {}, "no column of the data is a variable"),
    ],
)
def test_bad_data_are_refused(solution, data, errors, more, message):
    with pytest.raises(ValueError, match=message):
        solution.filter(data, errors, **more)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_c": 100 * DATA["log_c"]}, "log_c is far from the model's scale"),
        ({"log_c": DATA["log_c"] - DATA["log_c"].mean()}, "log_c is far from the model's scale"),
        ({"population": np.arange(24)}, "no such variable: population"),
    ],
)
def test_a_doubtful_series_is_named(solution, change, message):
    with pytest.warns(SolveWarning) as caught:
        solution.filter(DATA | change, ERRORS, method="gaussian")
    assert message in str(caught[0].message)


@pytest.mark.parametrize(
    "saved",
    [
        b"date,y,c\n1990Q1,1.5,-2\n1990Q2,,3.25\n",
        b'\xef\xbb\xbfNational accounts\r\n\r\n"date";"Y";"c"\r\n1990Q1;1,5;-2\r\n1990Q2;#N/A;3,25\r\n;;\r\n',
        "date\ty\tc\n1990Q1\t1.5\t(2)\n1990Q2\tNA\t3.25\n".encode("utf-16"),
        b"date   y    c\n1990Q1 1.5  -2\n1990Q2 .    3.25\n",
    ],
)
@pytest.mark.parametrize("needed", [["y", "c"], []])
def test_files_read_alike(tmp_path, saved, needed):
    (path := tmp_path / "data.csv").write_bytes(saved)
    found = read_data(str(path), needed, ["y", "c", "k"], ["y", "c", "k"])
    assert list(found["date"]) == ["1990Q1", "1990Q2"]
    assert_array_equal([found["y"], found["c"]], [[1.5, np.nan], [-2, 3.25]])


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("date,y\n1990,1\n", "line 1: the header has no column for the series c"),
        ("y,c\n1,2\n3,oops\n", "line 3, column c: 'oops'"),
        ("y,c\n1,2\n3,inf\n", "line 3, column c: 'inf'"),
        ("y,c\n", "no rows of data"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(tmp_path, saved, message):
    (path := tmp_path / "data.csv").write_text(saved)
    with pytest.raises(ValueError, match=message):
        read_data(str(path), ["y", "c"], [], ["y", "c"])


def test_an_empty_row_without_dates_is_told(tmp_path):
    (path := tmp_path / "data.csv").write_text("y,c\n1,2\n,\n3,4\n")
    with pytest.warns(UserWarning, match="line 3: it is empty"):
        assert read_data(str(path), ["y", "c"], [], ["y", "c"])["y"].tolist() == [1, 3]
