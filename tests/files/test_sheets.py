"""Which sheet of a workbook is read, and which workbooks are too large."""

import io

import openpyxl
import pytest
from openpyxl.styles import Font

ROWS = [["a", "b"], [1, 2], [3, 4]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("cell", ["Z1048576", "XFD2000", "XFD1048576"])
def test_an_empty_cell_with_a_format_does_not_count_towards_the_limit(read, cell):
    book = workbook(log=ROWS)
    book["log"][cell].font = Font(bold=True)
    assert read(saved(book)).values == ROWS[1:]
    book["log"][cell] = 1
    with pytest.raises(ValueError, match="the limit is 20,000,000"):
        read(saved(book))


@pytest.mark.parametrize("names", [None, ["a", "b"]])
@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_when_it_is_named(read, names, state):
    book = workbook(log=ROWS, old=[["a", "b"], *[[9, 9]] * 5])
    book["old"].sheet_state = state
    assert read(saved(book), names).values == ROWS[1:]
    assert read(saved(book), names, sheet="old").values == [[9, 9]] * 5


def test_an_empty_workbook_names_its_hidden_sheet(read):
    book = workbook(cover=[], old=ROWS)
    book["old"].sheet_state = "hidden"
    with pytest.raises(ValueError, match="--sheet reads a hidden sheet, such as 'old'"):
        read(saved(book))
