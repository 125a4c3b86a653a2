import datetime as dt
import io
import re
import zipfile

import pytest

from navfilter import FilterError
from navfilter.app.formats.source import Limits
from tests.app.formats.reading import EDM, epochs, read, workbook

BOOK = workbook(Data=[["t", "distance"], [1, 2.5]])


def edited(part, change):
    with zipfile.ZipFile(io.BytesIO(BOOK)) as old, zipfile.ZipFile(file := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if part in name else old.read(name))
    return file.getvalue()


def test_dates_and_times_are_read_from_their_cells():
    together = [
        ["t", "distance"],
        [dt.datetime(1970, 1, 2), 5],
        [dt.datetime(1970, 1, 2, 0, 0, 1, 500000), 5],
    ]
    apart = [["date", "time", "distance"], *([t.date(), t.time(), d] for t, d in together[1:])]
    for rows in (together, apart):
        assert [epoch["t"] for epoch in epochs(workbook(Data=rows), EDM)] == [86400, 86401.5]


def test_a_fault_names_the_row_of_the_sheet():
    with pytest.raises(FilterError, match="line 5, column 'distance'"):
        epochs(workbook(Data=[[], [], ["t", "distance"], [1, 2], [2, "two"]]), EDM)


def test_a_workbook_that_expands_past_the_limit_is_refused():
    book = edited("sheet1.xml", lambda xml: xml + " " * 2_000_000)
    assert len(book) < 10_000
    with pytest.raises(FilterError, match="limit of 1,000,000 bytes") as caught:
        epochs(book, EDM, limits=Limits(expanded_bytes=1_000_000))
    assert caught.value.code == "too_large"


def test_shared_text_counts_once_for_each_use():
    book = workbook(Data=[["t", "distance", "note"], *([t, 5, "x" * 30_000] for t in range(50))])
    with pytest.raises(FilterError, match="limit of 1,000,000 bytes"):
        epochs(book, EDM, limits=Limits(expanded_bytes=1_000_000))


def test_one_far_cell_does_not_make_a_vast_sheet():
    with pytest.raises(FilterError, match="limit of 20,000,000 cells"):
        epochs(edited("sheet1.xml", lambda xml: xml.replace('r="B2"', 'r="XFD1048576"')), EDM)


def test_entities_in_a_workbook_are_refused():
    with pytest.raises(FilterError, match="declares entities"):
        epochs(edited("sheet1.xml", lambda xml: '<!DOCTYPE a [<!ENTITY b "c">]>' + xml), EDM)


def test_a_workbook_cut_short_is_refused():
    with pytest.raises(FilterError, match="damaged"):
        epochs(BOOK[:-200], EDM)


@pytest.mark.parametrize(("text", "decimal"), [("3.876,5", None), ("3876,5", "comma")])
def test_a_point_in_text_may_group_thousands_while_a_number_stays_as_it_is(text, decimal):
    book = workbook(Data=[["t", "distance"], [1, text], [2, "1.025"], [3, 1.025]])
    assert [epoch["distance"] for epoch in epochs(book, EDM, decimal=decimal)] == [3876.5, 1025, 1.025]


def test_a_point_in_text_beside_decimal_commas_is_in_doubt():
    with pytest.raises(FilterError, match=r"line 3.*--decimal"):
        epochs(workbook(Data=[["t", "distance"], [1, "3876,5"], [2, "1.025"]]), EDM)


@pytest.mark.parametrize("formula", ["", "<f>1/0</f>", '<f t="shared" si="0"/>'])
def test_an_error_cell_is_counted_as_missing(formula):
    cell = f'<c r="B2" s="0" t="e">{formula}<v>#DIV/0!</v></c>'
    found, warnings = read(edited("sheet1.xml", lambda xml: re.sub('<c r="B2".*?</c>', cell, xml)), EDM)
    assert (found, warnings) == ([{"t": 1}], "in: skipped 1 cell marked as missing (line 2)")
