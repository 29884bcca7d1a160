import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchdmd import read

VALUES = np.round(np.random.default_rng(0).standard_normal((20, 2)) * [1, 3000], 4)
DATES = pd.date_range("2024-01-25", periods=20)


def table(sep=",", date="%Y-%m-%d", number=str, header=("date", "débit", "level"), end="\n"):
    rows = [
        [d.strftime(date), *(number(v) for v in row.tolist())]
        for d, row in zip(DATES, VALUES, strict=True)
    ]
    return end.join(sep.join(row) for row in [header, *rows]) + end


def european(value):
    return f"{value:,.4f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def from_text(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


SAVED_AS = {
    "clean": table(),
    **{
        name: table().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": table(end="\r\n"),
    "old mac": table(end="\r"),
    "tabs": table("\t"),
    "spaces": table("   "),
    "padded": table(" , "),
    "semicolons": table(";", "%d.%m.%Y", lambda v: str(v).replace(".", ",")),
    "european thousands": table(";", number=european),
    "english thousands": table(number=lambda v: f'"{v:,.4f}"'),
    "quoted decimal commas": table(number=lambda v: f'"{european(v)}"'),
    "declared separator": "sep=|\n" + table("|"),
    "titles": "Gauge 7, daily means\nExported 2024-03-01\n\n" + table(),
    "padded title": "Gauge 7;;\n;;\n" + table(";"),
    "units": table().replace("level\n", "level\n,m3/s,mm\n"),
    "comments": "# made by a logger\n" + table().replace("2024-02-01", "% moved\n2024-02-01"),
    "commented header": "# " + table(" "),
    "empty rows": table(end="\n\n,,\n"),
    "trailing delimiter": table(end=",\n"),
    "repeated header": table().replace("2024-02-01", "date,débit,level\n2024-02-01"),
    "footer": table() + "Total,1.5,2.5\nSource: the gauge\n",
    "fortran": table(number=lambda v: f"{v:.10E}".replace("E", "D")),
    "trailing minus": table(number=lambda v: f"{abs(v)}{'-' * (v < 0)}"),
    "full width": table(number=lambda v: "".join(chr(ord(c) + 0xFEE0) for c in str(v))),
    "fenced": "```csv\n" + table() + "```\n",
    "unicode minus": table(number=lambda v: str(v).replace("-", "−")),
    **{
        form: table("\t", form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%m/%d/%y",
            "%Y/%m/%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_table_as_people_save_it_reads_as_a_clean_one(from_text, name):
    recording = from_text(SAVED_AS[name])
    np.testing.assert_allclose(recording.trajectories[0], VALUES, rtol=1e-12)
    assert (recording.layout.names, recording.dt, recording.unit) == (["débit", "level"], 1, "day")


@given(
    rows=st.integers(3, 30),
    width=st.integers(2, 5),
    sep=st.sampled_from(",;\t "),
    header=st.booleans(),
    index=st.booleans(),
    seed=st.integers(0, 999),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, rows, width, sep, header, index, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((rows + 1, width)) * 10.0 ** rng.integers(-8, 8, width)
    path = tmp_path_factory.mktemp("tables") / "frame.csv"
    frame = pd.DataFrame(
        values, columns=[f"s{i}" for i in range(width)] if seed % 2 or sep == " " else None
    )
    frame.to_csv(path, sep=sep, header=header, index=index, decimal="," if sep == ";" else ".")
    np.testing.assert_array_equal(read(path).trajectories[0], values)


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    rows = [[d.to_pydatetime(), *v] for d, v in zip(DATES, VALUES.tolist(), strict=True)]
    for row in [["A title"], [], ["date", "a", "b"], *rows]:
        book.active.append(row)
    book.save(tmp_path / "one.xlsx")
    recording = read(tmp_path / "one.xlsx")
    np.testing.assert_allclose(recording.trajectories[0], VALUES)
    assert (recording.layout.names, recording.unit) == (["a", "b"], "day")
    book.copy_worksheet(book.active).title = "second"
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(ValueError, match=r"--var.*second"):
        read(tmp_path / "two.xlsx")
    assert read(tmp_path / "two.xlsx", var="second").trajectories[0].shape == (20, 2)


def test_time_index_and_text_are_never_features(from_text):
    frame = pd.DataFrame(
        {"T": VALUES[:, 0], "site": "north", "time [ms]": 5 * np.arange(20), "u": VALUES[:, 1]}
    )
    recording = from_text(frame.to_csv())
    assert (recording.layout.names, recording.dt, recording.unit) == (["T", "u"], 5, "ms")
    assert "'site'" in " ".join(recording.notes)
    assert from_text(frame.to_csv(), var="u").layout.names == ["u"]


def test_a_rising_signal_is_not_taken_for_the_time(from_text):
    frame = pd.DataFrame({"size": 1.001 ** np.arange(20), "u": VALUES[:, 0]})
    assert from_text(frame.to_csv(index=False)).layout.names == ["size", "u"]


@pytest.mark.parametrize(
    ("columns", "dt", "unit"),
    [
        ({"t": np.round(np.arange(20) / 30, 3)}, 1 / 30, None),
        ({"t": np.round(np.arange(20) / 30, 2)}, 1 / 30, None),
        ({"when": pd.date_range("2023-01-31", periods=20, freq="ME")}, 1, "month"),
        ({"when": pd.date_range("2020", periods=20, freq="QS")}, 3, "month"),
        ({"when": pd.date_range("2000", periods=20, freq="YS")}, 1, "year"),
        (
            {"when": pd.date_range("2024-03-30 20:00", periods=20, freq="h", tz="Europe/Paris")},
            1,
            "hour",
        ),
        ({"when": pd.date_range("2024", periods=20, freq="15min")}, 15, "minute"),
        ({"day": DATES[0].date(), "at": [f"{h:02}:00" for h in range(20)]}, 1, "hour"),
        ({"year": 2020 + np.arange(20) // 12, "month": np.arange(20) % 12 + 1}, 1, "month"),
    ],
)
def test_regular_clocks(from_text, columns, dt, unit):
    recording = from_text(pd.DataFrame(columns | {"u": VALUES[:, 0]}).to_csv(index=False))
    assert [rows.shape for rows in recording.trajectories] == [(20, 1)]
    assert (recording.dt, recording.unit) == (pytest.approx(dt, rel=3e-3), unit)


def test_gaps_drop_only_the_pairs_that_they_touch(from_text):
    frame = pd.DataFrame({"date": DATES, "a": VALUES[:, 0], "b": VALUES[:, 1]})
    frame.loc[4, "a"] = np.nan
    recording = from_text(frame.drop([10, 11]).to_csv(index=False, na_rep="NA"))
    for ours, expected in zip(
        recording.trajectories, (VALUES[:4], VALUES[5:10], VALUES[12:]), strict=True
    ):
        np.testing.assert_array_equal(ours, expected)
    assert "dropped 3 of 17 pairs" in " ".join(recording.notes)
    np.testing.assert_array_equal(
        from_text(frame[:4:-1].to_csv(index=False)).trajectories[0], VALUES[5:]
    )


@pytest.mark.parametrize(
    ("content", "flag", "option", "first"),
    [
        (
            "d,u\n01/01/2024,1.5\n01/02/2024,2.5\n01/03/2024,0.5\n",
            "--date-order",
            {"date_order": "dmy"},
            1.5,
        ),
        ("a;b\n1.234;7\n980;3\n1.020;5\n", "--decimal", {"decimal": ","}, 1234),
        ("u\n1,5\n0,25\n3,5\n", "--decimal", {"decimal": ","}, 1.5),
        ("t,time,u\n0,5,1.5\n1,7,2\n2,9,1\n", "--time-column", {"time_column": "time"}, 1.5),
        ("t,u\n0,1.5\n1,2\n2.7,1\n3,5\n4.4,2\n", "--dt", {"dt": 1.0}, 1.5),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(from_text, content, flag, option, first):
    with pytest.raises(ValueError, match=flag):
        from_text(content)
    assert from_text(content, **option).trajectories[0][0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("#REF! 1.5 2.5\n" + "0.5 3.5 1.5\n" * 4, "line 1 has '#REF!'"),
        ("nan 1.5\n" + "".join(f"{t} {t % 2}.5\n" for t in range(9)), "missing at snapshot 1"),
        ("some words\nand more words\n", "no numbers"),
        (bytes(range(256)), "neither text"),
        ("a,b\n1.5,2\n", "at least two"),
        (table()[:-14], "line 21 has 2 cells"),
        (table().replace(str(VALUES[6, 0]), "1.2x"), "line 8 has '1.2x'"),
        (table().replace(str(VALUES[0, 0]), "1.2x"), "line 2 has '1.2x'"),
        (table().replace("2024-02-01", "2024-02-31"), "line 9.*not a date"),
        (table().replace(str(VALUES[6, 0]), "inf"), "inf value"),
    ],
)
def test_faults_are_named(from_text, content, message):
    with pytest.raises(ValueError, match=message):
        from_text(content)


@pytest.mark.parametrize("name", ["温度\x1b[2J", "Δp/µ²·°", "ÆØÅ§¶", "→∇×ω←", "Тº№½"])
def test_valid_utf8_is_read_as_that_whatever_the_names_look_like(from_text, name):
    rows = "".join(f"{row % 3}.5,{row**2}\n" for row in range(3, 9))
    assert from_text(f"{name},$b{{\n{rows}", var=name).layout.names == [name]
