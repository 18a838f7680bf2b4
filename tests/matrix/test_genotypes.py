"""Chromosomes, families, alleles and missing calls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import load, pca

from .. import oracle
from ..support import noisy, write_bed, write_pgen
from .test_preparation import assert_spectrum

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CALLS = np.random.default_rng(0).binomial(2, 1 / (1 + np.exp(-noisy(42, 120)))).astype(float)
STANDARD, _, LEARNT = oracle.prepared(CALLS, ["genotype"])
PLACES = np.arange(120)


@pytest.mark.parametrize("names", [("1", "2", "X", "MT"), ("chr1", "chr2", "chrY", "chrM"), ("1", "25", "23", "26")])
def test_only_autosomes_count_unless_all_are_asked_for(tmp_path, names):
    path = write_bed(tmp_path / "a.bed", CALLS, chromosomes=np.repeat(names, 30))
    with pytest.warns(UserWarning, match="leaves out 60 variants"):
        assert_spectrum(pca(path, 2, prepare="genotype"), STANDARD[:, :60])
    assert_spectrum(pca(path, 2, prepare="genotype:chromosomes=autosomes"), STANDARD[:, :60])
    assert_spectrum(pca(path, 2, prepare="genotype:chromosomes=all"), STANDARD)
    assert_spectrum(
        pca(path, 2, columns={"chromosome": 1, "position": slice(11, 40)}, prepare="genotype"), STANDARD[:, 10:30]
    )
    assert_array_equal(pca(path, 1, columns={"chromosome": ["MT"]}).column_positions, PLACES[90:])


def test_other_species_have_an_autosome_23(tmp_path):
    with pytest.warns(UserWarning, match="not human"):
        assert_spectrum(
            pca(write_bed(tmp_path / "a.bed", CALLS, chromosomes=PLACES % 29 + 1), 2, prepare="genotype"), STANDARD
        )
    listed = Path(write_pgen(tmp_path / "b.pgen", CALLS)).with_suffix(".pvar")
    listed.write_text("##chrSet=<autosomePairCt=26,X,Y>\n" + listed.read_text().replace("\n1\t", "\n23\t", 50))
    assert_spectrum(pca(tmp_path / "b.pgen", 2, prepare="genotype"), STANDARD)


def test_people_of_another_family_or_variants_of_another_name_are_not_joined(tmp_path):
    first = write_bed(tmp_path / "a.bed", CALLS)
    strangers = [("other", f"person{i}") for i in range(42)]
    with pytest.raises(ValueError, match="merge the filesets"):
        open_matrix([first, write_bed(tmp_path / "b.bed", CALLS, PLACES + 200, people=strangers)])
    with pytest.raises(ValueError, match="'rs119', which would count twice"):
        open_matrix([first, write_bed(tmp_path / "c.bed", CALLS, PLACES + 119, names=".")])
    with pytest.warns(UserWarning, match="9 people are in more than one"):
        pca([first, write_bed(tmp_path / "d.bed", CALLS[:9])], 1)
    with pytest.warns(UserWarning, match="9 of the new people"):
        pca(first, 3, precision=0.1, excess=1).update(tmp_path / "d.bed")


def test_nameless_variants_are_told_apart_by_their_alleles(tmp_path):
    alleles = np.where(PLACES % 2, [["AT"], ["A"]], [["A"], ["AT"]])
    result = pca(write_bed(tmp_path / "a.bed", CALLS, PLACES // 2, alleles, names="."), 2, prepare="genotype")
    other = write_bed(tmp_path / "b.bed", CALLS[:, ::-1], PLACES[::-1] // 2, alleles[:, ::-1], names=".")
    assert_allclose(result.transform(other), result.scores, atol=1e-4)
    alleles[0, CALLS[0] == 0] = "0"
    one = write_bed(tmp_path / "c.bed", CALLS[:1, ::-1], PLACES[::-1] // 2, alleles[:, ::-1], names=".")
    assert_allclose(result.transform(one, absent="impute"), result.scores[:1], atol=1e-4)


def test_a_swap_shows_even_if_the_first_fileset_knows_no_allele(tmp_path):
    parts = (np.nan * CALLS, "00"), (CALLS, "AG"), (2 - CALLS, "GA")
    paths = [write_bed(tmp_path / f"{k}.bed", calls, alleles=own) for k, (calls, own) in enumerate(parts)]
    assert_array_equal(open_matrix(paths)[42:], np.vstack([CALLS, CALLS]))


def test_filesets_go_side_by_side_or_one_below_the_other(tmp_path):
    people = [("f", f"p{i}") for i in range(42)]
    first = write_bed(tmp_path / "1.bed", CALLS[:, :60], people=people, names=".")
    second = write_bed(tmp_path / "2.bed", CALLS[::-1, 60:], chromosomes=2, people=people[::-1], names=".")
    assert_array_equal(open_matrix([first, second])[:, :], CALLS)
    more = write_bed(tmp_path / "3.bed", 2 - CALLS[:9, 59::-1], PLACES[59::-1], "GA", names=".")
    assert_array_equal(open_matrix([first, more])[:, :], np.vstack([CALLS, CALLS[:9]])[:, :60])
    with pytest.raises(ValueError, match="count twice"):
        open_matrix(
            [first, second, write_bed(tmp_path / "4.bed", CALLS[:, 55:70], PLACES[55:70], people=people, names=".")]
        )
    with pytest.raises(ValueError, match="needs people as rows"):
        pca(open_matrix(first, row_axes=1), 2, prepare="genotype")


def test_a_query_from_another_array(tmp_path):
    pca(write_pgen(tmp_path / "a.pgen", CALLS[:, :110]), 3, prepare="genotype", out=tmp_path / "o.zarr")
    result, there, swapped = load(tmp_path / "o.zarr"), PLACES % 4 > 0, PLACES % 3 == 0
    alleles = np.where(swapped, [["G"], ["A"]], [["A"], ["G"]])
    alleles[:, 1], alleles[0, 2] = ("T", "C"), "0"  # on the other strand, and unseen
    query = write_bed(
        tmp_path / "b.bed", np.where(swapped, 2 - CALLS, CALLS)[:, there], PLACES[there], alleles[:, there]
    )
    with pytest.warns(UserWarning, match="1 variants differ, and count as absent"):
        scores = result.transform(query, absent="impute")
    known = np.flatnonzero(there[:110] & (PLACES[:110] != 1))
    assert_allclose(scores, np.linalg.lstsq(result.Vt.T[known], STANDARD.T[known])[0].T, atol=1e-4)


def test_a_swap_that_may_be_a_flip_gets_a_warning(tmp_path):
    result = pca(write_bed(tmp_path / "a.bed", CALLS, alleles="AT"), 2, prepare="genotype")
    with pytest.warns(UserWarning, match="120 variants.*other strand"):
        assert_allclose(
            result.transform(write_bed(tmp_path / "b.bed", 2 - CALLS, alleles="TA")), result.scores, atol=1e-4
        )


def test_people_who_lack_calls_are_imputed_or_pointed_out(tmp_path):
    reference, known = write_bed(tmp_path / "a.bed", CALLS), PLACES % 2 == 0
    query = write_bed(tmp_path / "b.bed", np.where(known, CALLS, np.nan))
    with pytest.warns(UserWarning, match="42 people lack over 20%"):
        pca(reference, 2, prepare="genotype").transform(query)
    pca(reference, 2, prepare="genotype", missing="impute", out=tmp_path / "o.zarr")
    result = load(tmp_path / "o.zarr")
    assert_allclose(result.transform(query), np.linalg.lstsq(result.Vt.T[known], STANDARD.T[known])[0].T, atol=1e-3)
    known &= PLACES < 90
    fewer = write_bed(tmp_path / "c.bed", np.where(known, CALLS, np.nan)[:, :90])
    expected = np.linalg.lstsq(result.Vt.T[known], STANDARD.T[known])[0].T
    assert_allclose(result.transform(fewer, absent="impute"), expected, atol=1e-3)


def test_people_go_by_family_and_name_into_plinks_own_files(call):
    people = [(f"F{i // 3}", str(i % 3 + 1)) for i in range(42)]
    write_bed("a.bed", CALLS, people=people)
    Path("keep").write_text("#FID\tIID\n" + "".join(f"{family}\t{name}\n" for family, name in people[::2]))
    assert call("pca a.bed --rank 2 --rows @keep --prepare genotype --scores p.eigenvec --out o.zarr")[0] == 0
    values = oracle.prepared(CALLS[::2], ["genotype"])[0]
    eigenvalues, vectors = np.linalg.eigh(values @ values.T / values.shape[1])
    table = pd.read_csv("p.eigenvec", sep="\t", index_col=["#FID", "IID"], dtype={"IID": str})
    assert list(table.index) == people[::2]
    assert_allclose(abs(table), abs(vectors[:, :-3:-1]), atol=1e-4)
    assert_allclose(np.loadtxt("p.eigenval"), eigenvalues[:-3:-1], rtol=1e-4)
    assert call("transform a.bed o.zarr --scores p.csv")[0] == 0
    assert list(pd.read_csv("p.csv", index_col=["FID", "IID"], dtype={"IID": str}).index) == people
    assert "never written" in call("pca a.bed --rank 2 --netcdf a.fam --overwrite")[2]


def test_a_pgen_file_that_does_not_go_with_its_lists_is_refused(tmp_path):
    path = Path(write_pgen(tmp_path / "a.pgen", CALLS))
    path.with_suffix(".psam").write_text("#IID\nperson\n")
    with pytest.raises(OSError, match="belong to it"):
        open_matrix(path)
