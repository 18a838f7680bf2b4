"""What is taken as titles, names and values: the same in text, Parquet and DataFrames, and never in silence."""

import bz2
import gzip
import io
import lzma
import tarfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._internal import counted_source_of
from superfast_lra import load, pca, plan
from superfast_lra._report import report_page

from .. import oracle
from ..support import standardised
from .test_tables import labels

RNG = np.random.default_rng(0)
X, COUNTS = RNG.standard_normal((24, 5)).round(4), RNG.negative_binomial(2, 0.002, (24, 5))
NAMES, TITLES, IDS = [f"g{i}x" for i in range(24)], list("ABCDE"), (7000 + 3 * RNG.permutation(24)).tolist()
pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


def notes(matrix):
    return " / ".join(counted_source_of(matrix).origin.notes)


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def named(values, names=NAMES):
    return [[name, *row] for name, row in zip(names, np.asarray(values).tolist(), strict=True)]


def opened(tmp_path, text, **options):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    return open_matrix(tmp_path / "a.txt", **options)


def in_form(form, frame, tmp_path):
    if form == "text":
        frame.to_csv(tmp_path / "a", index=False)
    elif form == "parquet":
        frame.to_parquet(tmp_path / "a")
    return {"pandas": frame, "arrow": pa.table(frame)}.get(form, tmp_path / "a")


FORMS = ["text", "parquet", "pandas", "arrow"]
SIDE_COLUMNS = {"kind": ["air", "sea, salt"] * 12, "batch_id": [1, 2] * 12, "note": [None] * 23 + ['a "b"\nc']}


@given(
    st.sampled_from(FORMS),
    st.sampled_from(["SampleID", "index", "Geneid", "ID_REF", "ENTREZID", "Unnamed: 0", "user id"]),
    st.dictionaries(st.sampled_from(["kind", "batch_id"]), st.integers(1, 6)),
)
def test_the_same_table_reads_the_same_in_every_form(tmp_path_factory, form, title, places):
    frame = pd.DataFrame(X, pd.Index(IDS, name=title), TITLES).reset_index()
    for name, place in places.items():
        frame.insert(place, name, SIDE_COLUMNS[name])
    matrix = open_matrix(in_form(form, frame, tmp_path_factory.mktemp("table")))
    assert_array_equal(matrix[:, :], X)
    assert (list(map(int, labels(matrix, 0))), labels(matrix, 1)) == (IDS, TITLES)
    assert all(repr(name) in notes(matrix) for name in (title, *places))


@pytest.mark.parametrize("form", FORMS)
def test_names_decides_what_no_title_tells(tmp_path, form):
    frame = pd.DataFrame({"lipid": X[:, 0], "Kundennr": IDS, "b": X[:, 1], "run_id": X[:, 2]})
    source = in_form(form, frame, tmp_path)
    assert labels(open_matrix(source), 1) == ["lipid", "Kundennr", "b"]
    assert_array_equal(open_matrix(source, names=False)[:, :], frame)
    for names in ("Kundennr", [1]):
        assert_array_equal((matrix := open_matrix(source, names=names))[:, :], X[:, :2])
        assert list(map(int, labels(matrix, 0))) == IDS
    with pytest.raises(ValueError, match="no column 'Nr' for names"):
        open_matrix(source, names="Nr")


HEAD, BODY = lines([["name", *TITLES]]), lines(named(X))
QUOTED = ['"Weird Al', '12"', '"', *NAMES[3:]]
GEO = '!Series_title\t"x"\n!Sample_channel_count' + '\t"1"' * 5 + "\n!series_matrix_table_begin\n"
GEO += lines([['"ID_REF"', *TITLES], *named(X, IDS)], "\t") + "!series_matrix_table_end\n"
WITH_GAPS = np.where(np.arange(24)[:, None] < 2, np.nan, X)
READ = {
    "footer": (HEAD + BODY + "\nSource: Office 2020\n(24 rows)\n", X, NAMES),
    "padded remarks": ("Exported,2020,,,,\n,,,,,\n" + HEAD + BODY + "All values in mg,,,,,\n", X, NAMES),
    "comments": ("# a\n" * 300 + HEAD + BODY.replace("g5x", "# second day\ng5x"), X, NAMES),
    "total": (HEAD + BODY + lines([["Total", *X.sum(axis=0).round(2)]]), X, NAMES),
    "total in another language": (HEAD + lines([*named(COUNTS), ["Summe", *COUNTS.sum(axis=0)]]), COUNTS, NAMES),
    "leading gaps": (HEAD + lines(named(WITH_GAPS)).replace("nan", "NA"), WITH_GAPS, NAMES),
    "leading gaps and no titles": (lines(WITH_GAPS.tolist(), " "), WITH_GAPS, None),
    "stray quotes": (lines([["name", *TITLES], *named(X, QUOTED)], "\t"), X, QUOTED),
    "word vectors": ("24 5\n" + lines(named(X, [*QUOTED[1:], "#"]), " "), X, [*QUOTED[1:], "#"]),
    "a cell of two lines": (pd.DataFrame(X, NAMES, TITLES).assign(note=SIDE_COLUMNS["note"]).to_csv(), X, NAMES),
    "GEO": (GEO, X, list(map(str, IDS))),
    "spaces in names": (lines(named(X, [f"Jan {i} 2020,a 1 b" for i in range(24)])), X, None),
    "bars in names": (lines(named(X, [f"sp|{i}|x" for i in range(24)]), " "), X, [f"sp|{i}|x" for i in range(24)]),
    "lists in a column": (lines(named(X, [f"g{i}\t{i};2;3" for i in range(24)]), "\t"), X, None),
    "dates": (lines(named(X, [f"{i + 1:02}.01.2020" for i in range(24)]), ";").replace(";0.", ";."), X, None),
    "pandas' titles before a label": (pd.DataFrame(X).assign(label=NAMES).to_csv(index=False), X, NAMES),
    "wavelengths after other titles": ("fat,salt,400,402,404\n" + lines(X.tolist()), X, None),
    "a separator at the end of the rows alone": (lines([TITLES]) + lines(X.tolist()).replace("\n", ",\n"), X, None),
    "a heading one word short": ("My data of May\n" + lines(X.tolist(), " "), X, None),
    "settings above": ("Time,100\nAverages,5\nnm,counts\n" + lines(X[:, :2].tolist()), X[:, :2], None),
    "a gap in the corner": (lines(X.tolist())[len(str(X[0, 0])) :], np.where(X[0, 0] == X, np.nan, X), None),
    "bars in the names of one column": ("gene,a\nA|1,3\nB|2,5\n", [[3], [5]], ["A|1", "B|2"]),
    "titles that only end in id": (lines([["mid", "lipid", "key"], *COUNTS[:9, :3].tolist()]), COUNTS[:9, :3], None),
    "an index of two levels": (pd.DataFrame(X, [[1] * 24, IDS], TITLES).to_csv(), X, list(map(str, IDS))),
    "places on a genome": (
        lines([["Geneid,Chr,Start,End,Strand,Length", *TITLES], *named(COUNTS, [f"{n},1,5,9,-,4" for n in NAMES])]),
        COUNTS,
        NAMES,
    ),
    "names like comments": ("id,a,b\n#1,3,4\n#2,NA,NA\n3,1,1\n", [[3, 4], [np.nan] * 2, [1, 1]], ["#1", "#2", "3"]),
    "a last row of gaps": (HEAD + BODY + "Papua New Guinea,,,,,\n", np.vstack([X, [np.nan] * 5]), None),
    "words like titles": (lines(named(X, ["name", *NAMES[2:], "total"]), " "), X, None),
    "marks only after many rows": ("1;2\n" * 9000 + "1,5;2\n", [[1, 2]] * 9000 + [[1.5, 2]], None),
}


@pytest.mark.parametrize("case", READ)
def test_tables_as_people_save_them(tmp_path, case):
    text, values, names = READ[case]
    assert_array_equal((matrix := opened(tmp_path, text))[:, :], values)
    assert names is None or labels(matrix, 0) == names


@pytest.mark.parametrize(("thousands", "decimal"), [",.", ".,", "'.", " ,", "\u202f,"])
@pytest.mark.parametrize("separator", "\t;")
def test_thousands_marks(tmp_path, separator, thousands, decimal):
    marks = str.maketrans(",.", thousands + decimal)
    for values, form, options in ((COUNTS * 7.25, ",.2f", {}), (COUNTS, ",d", {"decimal": decimal})):
        cells = [[format(value, form).translate(marks) for value in row] for row in values.tolist()]
        assert_array_equal(opened(tmp_path, lines([["", *TITLES], *named(cells)], separator), **options)[:, :], values)


REFUSED = {
    "falling titles": (lines([["x", 4000, 3998, 3996, 3994, 3992], *named(X)]), "header=True"),
    "pandas' titles over counts": (pd.DataFrame(COUNTS).to_csv(index=False), "header=True"),
    "years": ("country,2000,2010\nA,15,25\nB,35,45\n", "header=True"),
    "a crosstab": ("species,0,1,2\na,10,2,0\nb,3,14,1\nc,0,4,21\n", "header=True"),
    "one column with commas": ("wert\n1,5\n2,25\n3,75\n", "one number or two"),
    "question marks": ("?,2.5,3.1\n4.2,0.5,6.5\n7.5,8.1,2.5\n", "line 1, column 0"),
    "ids as titles": (lines([[1003, 2001, 1500, 1777, 1002], *X.tolist()]), "header=True"),
    "a first row of words": (HEAD + "g,<LOD,<LOD,<LOD,<LOD,<LOD\n" + BODY, "line 2, column 'A': '<LOD'"),
    "one without titles": ("g,#DIV/0!,#DIV/0!,#DIV/0!,1,2\n" + BODY, "line 1, column 1: '#DIV/0!'"),
    "thousands points": ("a\tb\n2.320\t5\n116\t7\n", "line 2: '2.320' may have"),
    "cut in a name": (HEAD + BODY + "g24", "line 26 has 1 cells"),
    "cut in the values": (HEAD + BODY + "the last gene,1.5,2", "line 26 has 3 cells"),
    "prose between rows": (HEAD + BODY + "\nSecond part of it\n" + BODY, "line 27 has 1 cells"),
    "a total that is none": (HEAD + BODY + "Total,9,9,9,9,9\n", "row called 'Total'"),
    "too few word vectors": ("25 5\n" + lines(named(X), " "), "count of 25"),
    "half of GEO": (GEO[:-26], "cut short"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_could_be_misread_is_refused(tmp_path, case):
    with pytest.raises((ValueError, OSError), match=REFUSED[case][1]):
        opened(tmp_path, REFUSED[case][0])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (READ["footer"][0], "below the values: 2 lines from 27 to 28"),
        (READ["total"][0], "'Total', sums up the others"),
        (HEAD + "unit,m,m,s,kg,kg\n" + BODY, "line 2 has no numbers"),
        (lines([["Nr", *TITLES], *named(X, range(24))]), "'Nr' counts up"),
        (lines([TITLES, *named(X, IDS)], " "), "one title short"),
    ],
)
def test_a_guess_is_told(tmp_path, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_array_equal(opened(tmp_path, text)[:, -5:], X)


@pytest.mark.parametrize(
    ("text", "warning", "values"),
    [
        (HEAD + "rep,1,2,1,2,1\n" + BODY, "line 2 alone has only whole", [[1, 2, 1, 2, 1], *X]),
        (HEAD + BODY + "SD,1,1,1,1,1\n", "row called 'SD'", [*X, [1] * 5]),
    ],
)
def test_a_doubtful_row_is_kept_and_told(tmp_path, text, warning, values):
    with pytest.warns(UserWarning, match=warning):
        assert_array_equal(opened(tmp_path, text)[:, :], values)


def test_a_stack_tells_of_two_decimal_marks_and_of_dates_that_repeat(tmp_path):
    (tmp_path / "a").write_text("day\tx\n2020-01-01\t1,5\n2020-01-02\t2\n")
    (tmp_path / "b").write_text("day\tx\n2020-01-02\t1.5\n2020-01-03\t4\n")
    with pytest.warns(UserWarning, match="with a decimal comma"):
        assert_array_equal((matrix := open_matrix(f"{tmp_path}/*"))[:, 0], [1.5, 2, 1.5, 4])
    with pytest.warns(UserWarning, match="overlap .* '2020-01-02'"):
        assert labels(matrix, 0)[1:3] == ["2020-01-02"] * 2


def test_long_lines_and_long_names(tmp_path):
    values, names = RNG.integers(0, 9, (3, 15_000)), ["x" * 250, "y" * 400 + "1", "y" * 400 + "2"]
    with pytest.warns(UserWarning, match="shortened"):
        matrix = opened(tmp_path, lines([["", *(f'"gene{j:09}"' for j in range(15_000))], *named(values, names)]))
    assert_array_equal(matrix[:, :], values)
    assert labels(matrix, 0)[0] == names[0] and len({name[:300] for name in labels(matrix, 0)}) == 3


def tarred(data):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return packed.getvalue() + data


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_detection_looks_inside_compressed_files(tmp_path, pack):
    scipy.io.mmwrite(market := io.BytesIO(), scipy.sparse.coo_array(COUNTS))
    for data in (market.getvalue(), lines(COUNTS.tolist()).encode()):
        (path := tmp_path / "a").write_bytes(pack(data))
        assert_array_equal(open_matrix(path)[:, :], COUNTS)
    others = {b"##fileformat=VCFv4.2\n1\t2\n": "VCF", b"[[1,2],\n[3,4]]": "JSON", b"<html>1,2\n": "web page"}
    for data, what in (others | ({} if pack is bytes else {tarred(b""): "tar", b"\x93NUMPY": "npy"})).items():
        path.write_bytes(pack(data))
        with pytest.raises(ValueError, match=what):
            open_matrix(path)
    path.write_bytes(pack(market.getvalue())[:-40])
    with pytest.raises(OSError, match="cut short"):
        open_matrix(path)


def spark_vectors(values):
    """Every other one is sparse."""
    dense = [{"type": 1, "size": None, "indices": None, "values": row} for row in values.tolist()]
    sparse = [{"type": 0, "size": len(x), "indices": np.flatnonzero(x), "values": x[x != 0]} for x in values]
    kinds = {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    return pa.array([(dense, sparse)[i % 2][i] for i in range(len(values))], pa.struct(kinds))


@pytest.mark.parametrize(
    "column",
    [
        lambda x: pa.FixedShapeTensorArray.from_numpy_ndarray(x.reshape(-1, 2, 2)),
        lambda x: pa.array(x.reshape(-1, 2, 2).tolist()),
        lambda x: pa.array([{"values": row} for row in x.tolist()]),
        spark_vectors,
    ],
)
def test_parquet_vectors_of_every_shape(tmp_path, column):
    values = np.ascontiguousarray(np.maximum(X[:, :4], 0))
    table = pa.table({"user_id": np.arange(24) // 5, "id": IDS, "score": X[:, 0], "emb": column(values)})
    pq.write_table(table, tmp_path / "a", row_group_size=7)
    assert_array_equal((matrix := open_matrix(tmp_path / "a"))[:, :], values)
    assert labels(matrix, 0) == IDS and "'user_id', 'score'" in notes(matrix) and matrix.stored_bytes > 200


def test_vectors_in_a_frame():
    matrix = open_matrix(pd.DataFrame({"id": IDS, "emb": [None, *X[1:]], "length": range(24)}))
    assert_array_equal(matrix[:, :], np.where(np.arange(24)[:, None], X, np.nan))
    assert labels(matrix, 0) == IDS


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(100, 94, -2), [100, 98, 96]),
        (pd.Index([2**60 + 1, None, 3], "Int64", name="k"), [str(2**60 + 1), "", "3"]),
        (pd.to_datetime([1, 2, 3]), [1, 2, 3]),
    ],
)
def test_a_pandas_index_in_parquet_names_the_rows_exactly(tmp_path, index, expected):
    pd.DataFrame(X[:3], index, TITLES).to_parquet(tmp_path / "a")
    assert labels(open_matrix(tmp_path / "a"), 0) == expected


def test_a_folder_of_parts_with_an_empty_one_and_markers(tmp_path):
    table = pa.table({"emb": X.tolist()})
    for name, part in (("k=1/part-2", table[:9]), ("k=1/part-3", table[:0]), ("k=1/part-10", table[9:])):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pq.write_table(part, tmp_path / name)
    for name in ("_SUCCESS", "k=1/_SUCCESS", "k=1/.part-2.crc"):
        (tmp_path / name).touch()
    for source in (tmp_path, f"{tmp_path}/k=1/*"):
        assert_array_equal((matrix := open_matrix(source))[:, :], X)
        assert "parts without rows: 1" in notes(matrix)


def test_a_frame_without_its_total_and_with_no_numbers_lost_as_text():
    frame = pd.DataFrame(X, NAMES, TITLES)
    assert_array_equal(open_matrix(pd.concat([frame, frame.sum().to_frame("Total").T]))[:, :], X)
    with pytest.raises(ValueError, match=r"column 'F' .* mostly numbers"):
        open_matrix(frame.assign(F=["<LOD", *map(str, X[1:, 0])]))


def test_plan_summary_and_report_say_what_was_read_and_what_stands_alone(tmp_path):
    frame = pd.DataFrame(X, pd.Index(NAMES, name="<b>\x1b"), TITLES).assign(site="York", Kundennr=IDS)
    frame.loc["g7x", TITLES] = -99
    frame.to_parquet(path := tmp_path / "a")
    pca(path, 3).save(tmp_path / "out")
    result = load(tmp_path / "out")
    assert_allclose(result.s, oracle.spectrum(standardised(frame.drop(columns="site").to_numpy(), True))[:3])
    page = report_page(result).replace("&#x27;", "'")
    for text in (str(plan(path, 2)), str(result), page):
        assert "columns left out: 'site'" in text and "'A' to 'Kundennr'" in text and "\x1b" not in text
    assert "<b>" not in page and all("column 'Kundennr' makes" in text for text in (str(result), page))
    assert "row 'g7x' makes" in str(pca(path, 3, columns=TITLES)) and "makes" not in str(pca(X, 2))
