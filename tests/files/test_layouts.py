"""A log as people save it gives the clean log's values, or a message with the line and a fix."""

import gzip
import json
import tracemalloc

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamslds.files import LogOptions
from streamslds.files.log import open_log

CLEAN = "time,flow_in,Température\n0,1234.5,-0.25\n1,1240.25,0.5\n2,998.0,1.125\n"
NAMES = ("flow_in", "Température")
VALUES = [[1234.5, -0.25], [1240.25, 0.5], [998.0, 1.125]]
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
RECORDS = [{"time": k, **dict(zip(NAMES, row, strict=True))} for k, row in enumerate(VALUES)]

SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace(";12", ";1.2"),
    "thousands spaces": EUROPEAN.replace(";12", ";1\u00a02"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("998.0", "9.98D+02"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Pump house 3,,\n,,\n" + CLEAN,
    "export details": "Site,North\nSample rate,1\nExported,2024-01-31\n\n" + CLEAN,
    "comments": "# from the historian\n" + CLEAN.replace("\n1,", "\n# a remark\n1,"),
    "header in a comment": "# " + CLEAN,
    "group names": ",Process,Ambient\n" + CLEAN,
    "units": f"{HEADER}\ns,m3/h,°C\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "joined files": CLEAN.replace("\n2,", f"\n\ufeff{HEADER}\n2,"),
    "text column": f"{HEADER},remark\n" + BODY.replace("\n", ',"checked, fine"\n'),
    "row numbers": "".join(f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "json lines": "".join(json.dumps(record) + "\n" for record in RECORDS),
}


@pytest.mark.parametrize("live", [False, True], ids=["file", "live"])
@pytest.mark.parametrize("names", [None, NAMES], ids=["all", "named"])
@pytest.mark.parametrize("form", SAME)
def test_each_way_of_saving_gives_the_same_rows(read, form, names, live):
    log = read(SAME[form], names, live=live)
    assert (log.names, log.times, log.values) == (NAMES, [0, 1, 2], VALUES)
    assert log.log.bad_rows == 0


def test_columns_are_matched_by_name_however_retyped(read):
    log = read("TEMPE\u0301RATURE ,other,Flow In\n1,2,3\n", NAMES)
    assert log.values == [[3, 1]]
    assert "not used: 'other'" in log.notes


def test_names_that_differ_only_in_case_stay_apart(read):
    log = read("t,T,p,P\n0,1,2,3\n", ["P", "T", "p"])
    assert (log.times, log.values) == ([0], [[3, 1, 2]])
    assert read("t,T\n0,20\n").names == ("T",)


def test_numbers_can_be_names(read):
    assert read("time,101,102\n0,1.5,2\n").names == ("101", "102")
    assert read("102,101\n1,2\n", ["101", "102"]).values == [[2, 1]]
    assert read("0,1,2\n0.5,1.5,2.5\n").values == [[0.5, 1.5, 2.5]]
    assert read("0,1,2\n3,4,5\n").values == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("text", ["1,2\n3,4\n", "  1.0e0   2\n  3   4\n", "1;2;\n3;4;\n", "[1, 2]\n[3, 4]\n"])
def test_without_a_header_columns_are_taken_in_order(read, text, live):
    assert read(text, ["a", "b"], live=live).values == [[1, 2], [3, 4]]
    assert read(text, live=live).names == ("column1", "column2")


def test_without_a_header_a_column_can_be_named_by_position(read):
    assert read("0,1,2\n5,3,4\n", ["a", "b"], ignore=("column1",)).values == [[1, 2], [3, 4]]
    assert read("0,1,2\n5,3,4\n", ["a", "b"], time="column1").times == [0, 5]


def test_a_quoted_cell_may_hold_a_line_break(read):
    log = read('a,remark,b\n1,"two\nlines",2\n3,6" pipe,4\n', ["a", "b"])
    assert log.values == [[1, 2], [3, 4]]
    assert log.lines == [2, 4]


def test_missing_readings_and_switches(read):
    log = read("a,b,c\n1,,ON\nNaN,n/a,false\n-999.0,Bad,#N/A\n", missing=("-999", "bad"))
    assert log.values == [[1, None, 1], [None, None, 0], [None, None, None]]


def test_an_ignored_sensor_is_missing(read):
    assert read("a,b\n1,2\n", ["a", "b", "c"], ignore=("b", "c")).values == [[1, None, None]]


def test_a_later_row_settles_the_decimal_mark(read):
    assert read("a\tb\n1,234\t5\n0,5\t6\n").values == [[1.234, 5], [0.5, 6]]
    assert read("a;b\n1.234;5\n0,5;6\n").values == [[1234, 5], [0.5, 6]]
    assert read("a\tb\n1,234\t5\n", decimal=".").values == [[1234, 5]]


def test_a_code_page_is_read_when_named(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").names == NAMES


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_outweighs_a_named_code_page(read, marked):
    assert read(CLEAN.encode(marked), encoding="cp1252").names == NAMES


def test_an_unknown_encoding_is_named(read):
    with pytest.raises(ValueError, match="--encoding 'klingon' is not a known"):
        read(CLEAN, encoding="klingon")


def test_a_first_line_of_noise_is_passed_over(read):
    noisy = "\x02\x1b\x07\n" + CLEAN
    assert read(noisy, NAMES).values == VALUES


@pytest.mark.parametrize("cell", ["inf", "Infinity", "1e999"])
def test_a_column_that_arrow_converts_whole_still_refuses_infinity(read, cell):
    with pytest.raises(ValueError, match=f"line 3: '{cell}' in column 'b'"):
        read(f"a,b\n1.5,2\n2.5,{cell}\n3.5,4\n")


REFUSED = [
    ("", None, "the log is empty"),
    (HEADER, None, "no rows of readings below line 1"),
    (CLEAN.encode("cp1252"), None, "column 3.*--encoding"),
    (CLEAN.encode("cp1252"), NAMES, "no column is named 'Température'.*--encoding"),
    (b"PK\x03\x04rest", None, "workbook.*CSV"),
    (bytes(100), None, "binary"),
    (gzip.compress(CLEAN.encode())[:-12], None, "gzip data is damaged"),
    (CLEAN + "3,1\n", None, "line 5: expected 3 cells but found 2"),
    (CLEAN + "3,1,5,2\n", None, "line 5: expected 3 cells but found 4"),
    (CLEAN + "Total,1,2\n", None, "line 5: 'Total' in column 'time' is not a time"),
    (CLEAN + '3,"1,2\n', None, "line 5: a quotation mark"),
    (CLEAN.replace("1234.5", "inf"), None, "line 2: 'inf' in column 'flow_in'"),
    (CLEAN.replace("998.0", "1e999"), None, "line 4: '1e999'"),
    (CLEAN.replace("998.0", "1_0"), None, "line 4: '1_0'"),
    (CLEAN.replace("998.0", "10²"), None, "line 4: '10²'"),
    (CLEAN.replace("998.0", "broken"), None, "line 4.*--missing 'broken'"),
    ("a,b\n#DIV/0!,1\n2,3\n", None, "line 2: '#DIV/0!'"),
    ("a\tb\n1,234\t5\n", None, "line 2: '1,234'.*--decimal"),
    ("a;b\n1.234;5\n", None, "line 2: '1.234'.*--decimal"),
    ("a;b\n1,5;2\n1.5;2\n", None, "line 3: '1.5'.*decimal comma"),
    ("level\n12,5\n13,5\n", None, "line 1 names 1 of the 2 columns.*--separator"),
    ("a,b,c\n1,2\n3,4\n", None, "line 2 has 2 cells but the header in line 1 has 3"),
    ("a,a\n1,2\n", None, "columns 1 and 2 are both named 'a'"),
    ("a,level\n1,2\n", ["a", "levle"], "no column is named 'levle'. Did you mean 'level'"),
    ("LEVEL\n1\n", ["level", "Level"], "could be either"),
    ("1,2,3\n", ["a", "b"], "no header.*3 readings for the 2 names"),
    ('{"p": 1}\n', ["a", "b"], "no column is named 'a', 'b'"),
    ('[\n{"a": 1},\n{"a": 2', None, "line 3: the JSON .* cut short"),
    ('{"a": 1}\n{"a": 1, "a": 2}\n', None, "line 2: a key stands twice"),
    ('{"a": 1}\n{"a": [2]}\n', None, "line 2: .* in column 'a'"),
    ("a,b\n1," + "2" * 1_000_000, None, "line 2: .*limit of 1,000,000"),
]


@pytest.mark.parametrize(("content", "names", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_what_cannot_be_read_safely_is_refused_with_its_cause(read, content, names, message):
    with pytest.raises(ValueError, match=message):
        read(content, names)


def test_a_misspelt_option_is_refused(read):
    with pytest.raises(ValueError, match=r"--ignore 'flow_inn' matches no column\. Did you mean 'flow_in'"):
        read(CLEAN, ignore=("flow_inn",))


@pytest.mark.parametrize(
    "bad", ["1", "1,x", '"1,2', "1,2,3", "\x00\x01", "1," + "2" * 1_100_000], ids=range(6)
)
@pytest.mark.parametrize("line", [2, 3])
def test_a_live_feed_reports_a_bad_row_and_goes_on(read, bad, line):
    lines = ["a,b", "1,2", "3,4"]
    lines.insert(line - 1, bad)
    log = read("\n".join(lines), ["a", "b"], live=True)
    assert log.values == [[1, 2], [3, 4]]
    assert f"line {line}" in log.notes


def test_json_lines_may_leave_out_readings_and_add_keys(read):
    log = read('{"b": 1}\n{"a": 2, "b": null, "site": "x"}\n{"a"\n[3, 4]\n{}\n', ["a", "b"], live=True)
    assert log.values == [[None, 1], [2, None], [3, 4], [None, None]]
    assert "the key 'site' is not used" in log.notes
    assert "line 3 skipped" in log.notes


def test_a_json_feed_may_be_joined_in_the_middle_of_a_line(read):
    log = read('5, "b": 7}\n{"a": 1, "b": 2}\n', ["a", "b"], live=True)
    assert log.values == [[1, 2]]
    assert "line 1 skipped" in log.notes


def test_complaints_are_bounded(read):
    log = read("a,b\n1,2\n" + "x,y\n" * 5000, skip_bad_rows=True)
    assert log.log.bad_rows == 5000
    assert log.notes.count("\n") < 50


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr("streamslds.files.source._BATCH", 4096)
    monkeypatch.setattr("streamslds.files.assembling._ENOUGH", 100)

    def peak(rows):
        path = tmp_path / "long.csv"
        path.write_text("time,a,b\n" + "".join(f"{k},{k % 7},{k % 5}\n" for k in range(rows)))
        tracemalloc.start()
        with open_log(path, LogOptions()) as log:
            assert sum(block.size for block in log.blocks()) == rows
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2000) + 50_000 > peak(20_000)


PROPERTY = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@PROPERTY
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=5),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    header=st.booleans(),
    live=st.booleans(),
)
def test_numbers_come_back_exactly(read, rows, style, header, live):
    separator, mark = style
    lines = [separator.join(f"{value:.17e}".replace(".", mark) for value in row) for row in rows]
    log = read("\n".join([separator.join("abc")] * header + lines), ["a", "b", "c"], live=live)
    assert log.values == [list(row) for row in rows]


PIECES = [
    *',,;\t \n\n\n".:-#{}[]012ab',
    "time",
    "2024-01-02",
    "10:00",
    "1/2/03",
    "1.5",
    "nan",
    '"a":',
    "\x00",
]


@settings(PROPERTY, max_examples=400)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from([None, ["a"], ["a", "b"]]), st.booleans()
)
def test_any_text_gives_rows_or_a_message(read, pieces, names, live):
    try:
        log = read("".join(pieces), names, live=live)
    except ValueError as error:
        assert "log.csv: " in str(error) or "pipe: " in str(error)
    else:
        assert all(len(values) == len(log.names) for values in log.values)


def test_a_time_of_day_with_dots_after_its_date(read):
    log = read("Date;Time;a\n10/03/2004;10.10.10;1,5\n10/03/2004;23.00.00;2\n11/03/2004;00.00.00;3\n;;,,,\n")
    assert (log.names, log.times) == (("a",), [1078913410, 1078959600, 1078963200])


def test_padding_and_other_forms_of_a_character_change_no_value(read):
    log = read("a,valve\n1\0\0,OPEN\0\n٢,ＯＰＥＮ\n３,CLOSED\n")
    assert log.values == [[1, 1], [2, 1], [3, 0]]


def test_a_separator_that_is_not_ascii_may_stand_in_a_quoted_cell(read):
    log = read('time§tag§value\n0§"a§b"§1\n0§c§2\n1§"a§b"§3\n1§c§4\n', separator="§")
    assert (log.names, log.values) == (("a§b", "c"), [[1, 2], [3, 4]])
