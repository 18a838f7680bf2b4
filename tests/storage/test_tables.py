"""Text, Parquet, PLINK and .npz files as people save them, and when they are damaged."""

import gc
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._internal import counted_source_of
from superfast_lra._matrix.selection import Selection

from ..support import write_bed, write_npz, write_parquet, write_tenx

VALUES = np.random.default_rng(0).standard_normal((30, 4)).round(4)
NAMES, TITLES = [f"échantillon, {i}" for i in range(30)], ["a b", "c;d", "é", "f"]


def labels(matrix, side):
    found = Selection(counted_source_of(matrix).labels(side)).of_each_line(side)
    return None if found is None else found.tolist()


@given(
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Results of 2019\n", "# made by a program\n# on 3 May\n\n"]),
    switches=st.lists(st.booleans(), min_size=5, max_size=5),
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_every_way_to_save_a_table_gives_the_same_matrix(
    tmp_path_factory, separator, decimal, encoding, ending, title, switches
):
    has_header, has_names, has_gap, has_empty_rows, is_packed = switches
    values = np.where(has_gap & (VALUES > 1.5), np.nan, VALUES)
    table = pd.DataFrame(values, pd.Index(NAMES, name="sample"), TITLES)
    text = table.to_csv(
        sep=separator, decimal=decimal, header=has_header, index=has_names, na_rep="NA", lineterminator="\n"
    )
    text = title + (text.replace("\n", f"\n{separator * 3}\n\n", 9) if has_empty_rows else text)
    data, path = text.replace("\n", ending).encode(encoding), tmp_path_factory.mktemp("text") / "table"
    path.write_bytes(gzip.compress(data) if is_packed else data)
    matrix = open_matrix(path)
    assert_array_equal(matrix[:, :], values)
    assert (labels(matrix, 0), labels(matrix, 1)) == (NAMES if has_names else None, TITLES if has_header else None)


@pytest.mark.parametrize(
    ("text", "options", "values", "names", "titles"),
    [
        (",0,1\n0,1.5,2\n1,3,4\n", {}, [[1.5, 2], [3, 4]], ["0", "1"], ["0", "1"]),
        ("0,1,2\n1.5,0.2,3\n3,1.5,4\n", {}, [[1.5, 0.2, 3], [3, 1.5, 4]], None, ["0", "1", "2"]),
        ('"a" "b"\n"1" 1.5 2\n"2" 3 4\n', {}, [[1.5, 2], [3, 4]], ["1", "2"], ["a", "b"]),
        ("sep=;\nx;y;\n1,5;2;\n−3;;\n", {}, [[1.5, 2], [-3, np.nan]], None, ["x", "y"]),
        ("id,x,ok\n007,1e3,TRUE\n008,2,false\n", {}, [[1000, 1], [2, 0]], ["007", "008"], ["x", "ok"]),
        ("x,y,z\nm,m,s\n5,2,3\n", {}, [[5, 2, 3]], None, ["x", "y", "z"]),
        ("# a b\n1.5 2\n", {}, [[1.5, 2]], None, ["a", "b"]),
        ("# run one\n1.5 2 1\n", {}, [[1.5, 2, 1]], None, None),
        ("SampleID,x\n1,2\n", {}, [[2]], ["1"], ["x"]),
        ("x,y\n1,2\n", {}, [[1, 2]], None, ["x", "y"]),
        ("n,x\n1_0,2\nNA,3\n1_2,4\n", {}, [[2], [3], [4]], ["1_0", "NA", "1_2"], ["x"]),
        ("1,234;5\n6;7,500\n", {"decimal": ","}, [[1.234, 5], [6, 7.5]], None, None),
        (
            "400,410,420\n.5,.1,.2\n.3,.2,.1\n",
            {"header": True},
            [[0.5, 0.1, 0.2], [0.3, 0.2, 0.1]],
            None,
            ["400", "410", "420"],
        ),
    ],
)
def test_tables_that_need_a_second_look(tmp_path, text, options, values, names, titles):
    (tmp_path / "a").write_text(text, encoding="utf-8")
    matrix = open_matrix(tmp_path / "a", **options)
    assert_array_equal(matrix[:, :], values)
    assert (labels(matrix, 0), labels(matrix, 1)) == (names, titles)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;5\n6;7,500\n", "line 1: '1,234' may have a decimal mark or a thousands"),
        ("400,410,420\n.5,.1,.2\n.3,.2,.1\n", "line 1: its numbers may be titles"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "line 3 has 2 cells"),
        ("a,b,c\n1,2\n4,5,6\n7,8,9\n", "line 2 has 2 cells"),
        ("a,b,c\n1,x,3\n4,5,6\n7,8,9\n", "line 2, column 'b': 'x'"),
        ("a,b,c\nl,2,3\n4,5,6\n7,8,9\n", "line 2, column 'a': 'l'"),
        ("a,b\n1,5%\n2,6%\n", "line 2, column 'b': '5%'"),
        ("a;b\n1,5;2,5\n2.5;6,1\n", "line 3, column 'a': '2.5'"),
        ("n,b\nx,1\ny,2\nTotal,4\n", "row called 'Total'"),
        ("Dear all,\nno numbers here.\n", "no table of numbers"),
    ],
)
def test_what_is_ambiguous_or_malformed_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        open_matrix(tmp_path / "a")


def test_the_temporary_file_goes_with_the_matrix_and_with_a_failure(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (tmp_path / "a").write_text("1,2\n" * 300)
    (tmp_path / "b").write_text("1,2\n" * 300 + "3\n")
    matrix = open_matrix(tmp_path / "a")
    with pytest.raises(ValueError, match="line 301"):
        open_matrix(tmp_path / "b")
    assert [file.stat().st_size for file in scratch.iterdir()] == [300 * 2 * 8]
    del matrix
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("largest", [0, 2**20])
def test_parquet_with_nulls_names_and_several_columns_of_vectors(tmp_path, monkeypatch, largest):
    monkeypatch.setattr("storage_adapters._formats.tables.parquet.LARGEST_GROUP_BYTES", largest)
    columns = {
        "id": [7, 8, 9],
        "a": [None, [1, None], [3, 4]],
        "b": [[1.0], [2.0, 3.0], [4.0]],
        "c": pa.array([[1, 2]] * 3, pa.list_(pa.int8(), 2)),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "a.parquet", row_group_size=2)
    assert_array_equal((matrix := open_matrix(path, "a"))[:, :], [[np.nan, np.nan], [1, np.nan], [3, 4]])
    assert labels(matrix, 0) == [7, 8, 9]
    assert_array_equal(open_matrix(path, "c")[1:, 1], [2, 2])
    with pytest.raises(ValueError, match="a, b, c"):
        open_matrix(path)
    with pytest.raises(ValueError, match="row 1 has 2 values"):
        open_matrix(path, "b")[:, :]


def test_parquet_of_mixed_numbers_leaves_out_its_index(tmp_path):
    table = pd.DataFrame({"x": pd.array([1, None], "Int64"), "note": ["a", "b"], "y": [True, False]}, [10, 5])
    pd.concat([table, table.iloc[:1]]).to_parquet(tmp_path / "a.parquet")
    matrix = open_matrix(tmp_path / "a.parquet")
    assert_array_equal(matrix[:, :], [[1, 1], [np.nan, 0], [1, 1]])
    assert (labels(matrix, 0), labels(matrix, 1)) == ([10, 5, 10], ["x", "y"])


def packed_csv(path):
    pd.DataFrame(VALUES).to_csv(path, compression="gzip")
    return path


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_bed(path, np.ones((9, 20))),
        lambda path: write_parquet(path, VALUES, 10),
        lambda path: write_npz(path, VALUES, compressed=True),
        lambda path: write_npz(path, scipy.sparse.csr_array(VALUES)),
        lambda path: write_tenx(path, VALUES),
        packed_csv,
    ],
)
def test_a_short_file_is_refused_by_name(tmp_path, write):
    path = Path(write(tmp_path / "short.npz"))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(OSError, match=r"short\.npz"):
        open_matrix(path)[:, :]
