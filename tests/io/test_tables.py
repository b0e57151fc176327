"""Which rows and columns are data, and that a large text file reads as a small one does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import largecommot as lc
from largecommot.io.tables import text

COUNTS = [[19, 2, 5], [8, 11, 1], [3, 14, 7]]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("name", ["All", "Total", "Grand Total", "Gesamt"])
@pytest.mark.parametrize("labels", [list("abc"), [10, 20, 30]], ids=["words", "numbers"])
@pytest.mark.parametrize("corner", ["", "x"])
def test_margins_are_left_out(name, labels, corner, saved):
    frame = pd.DataFrame(COUNTS, labels, labels)
    frame[name] = frame.sum(axis=1)
    frame.loc[name] = frame.sum()
    joint = lc.read_joint(saved(frame.to_csv(index_label=corner)))
    assert joint.values.tolist() == COUNTS and joint.labels == (tuple(map(str, labels)),) * 2


def test_one_margin_shares_and_a_label_that_only_looks_like_one(saved):
    assert lc.read_joint(saved(",u,v,Total\na,1,2,3\nb,4,1,5\n")).values.tolist() == [[1, 2], [4, 1]]
    assert lc.read_joint(saved(",u,v\na,.5,.5\nb,.1,.9\nAll,.3,.7\n")).labels[0] == ("a", "b")
    assert lc.read_joint(saved(",u,v\nnone,1,2\nsome,4,1\nall,3,9\n")).labels[0] == ("none", "some", "all")


@pytest.mark.parametrize(
    ("content", "flag", "settled"),
    [
        ("x,0,1,2\na,19,2,5\nb,8,11,1\nc,3,14,7\n", "--header", {"header": True}),
        ("x,2019,2020,2021\na,19,2,5\nb,8,11,1\nc,3,14,7\n", "--header", {"header": True}),
        ("x,u,v,w\n10,19,2,5\n20,8,11,1\n30,3,14,7\n", "--row-labels", {"row_labels": True}),
        ("x,u,v,w\na,19,2,5\n#tag,8,11,1\nc,3,14,7\n", "--hash-labels", {"hash_labels": True}),
        ("x,u,v,w\na,19,2,5\n#old,1,1,1\nb,8,11,1\nc,3,14,7\n", "--hash-comments", {"hash_labels": False}),
        ("x;u;v;w\na;19.000;2;5\nb;8;11;1\nc;3;14;7\n", "thousands.*--decimal", {"decimal": "point"}),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(content, flag, settled, saved):
    with pytest.raises(lc.InputError, match=flag):
        lc.read_joint(saved(content))
    assert lc.read_joint(saved(content), **settled).values.tolist() == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        "# colours\nx,u,v,w\nwhite,19,2,5\n#ff0000,8,11,1\n# b,1,1,1\n#0A0,3,14,7\n#Total,30,27,13\n",
        "x,u,v,w\n#one,19,2,5\n#two,8,11,1\n#three,3,14,7\n",
        "#ff0000\t19\t2\t5\n#00ff00\t8\t11\t1\n#0000ff\t3\t14\t7\n",
        'x,u,v,w\na,19,2,5\n"#tag",8,11,1\n#3,3,14,7\n',
        "19,2,5\n#100,1,1\n8,11,1\n3,14,7\n",
        "x,0,1,2\n0,19,2,5\n1,8,11,1\n2,3,14,7\n",
        "38/2,4/2,5\n8,11,7/7\n3,14,7\n",
    ],
    ids=range(7),
)
def test_labels_that_are_sure_and_fractions(content, saved):
    assert lc.read_joint(saved(content)).values.tolist() == COUNTS


def test_distances_count_up_without_being_labels(saved):
    assert lc.read(saved("a,b,c,d\n0,1,2,3\n1,0,1,2\n2,1,0,1\n"), role="matrix").shape == (3, 4)
    with pytest.raises(lc.InputError, match="--row-labels"):
        lc.read(saved("x,a,b,c\n0,0,1,2\n1,1,0,1\n2,2,1,0\n"), role="matrix")


def test_pairs_and_samples_with_hashes_and_gaps(saved):
    pairs = "colour,word\n" + "#ff0000,warm\n#0000ff,cool\nwhite,cool\n" * 3 + "white,\n"
    assert lc.read_joint(saved(pairs), skip_missing=True).values.sum(axis=1).tolist() == [3, 3, 3]
    assert lc.read(saved("id,x\na,1.5\n#b,9\n#ff0000,2.5\nc,3\n")).tolist() == [1.5, 2.5, 3]
    assert lc.read(saved("x,y\n1.5,2\nNA,3\n4,\n5,6\n"), skip_missing=True).tolist() == [[1.5, 2], [5, 6]]
    for bad in ("oops", "inf", "12/2024"):
        with pytest.raises(lc.InputError, match="line 3"):
            lc.read(saved(f"x\n1.5\n{bad}\nNA\n2\n"), skip_missing=True)


def test_weights_and_costs_follow_their_labels(cli):
    Path("d.csv").write_text("x,u,v\noff,0.9,0.1\non,0.3,0.7\n")
    Path("plain.csv").write_text("0.2\n0.8\n")
    for command in ("capacity d.csv --budgets 0.3 --cost {}", "solve {} --matrix d.csv --slope 9"):
        for content in ("x,p\non,0.8\noff,0.2\n", "on,off\n0.8,0.2\n", "x,p\nfirst,0.2\nsecond,0.8\n"):
            Path("named.csv").write_text(content)
            assert cli(command.format("named.csv")).out == cli(command.format("plain.csv")).out


@pytest.mark.parametrize(
    "write", [lambda row: str(row.tolist()), str, lambda row: str(tuple(row.tolist()))], ids=["list", "numpy", "tuple"]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_columns_of_vectors(write, delimiter, saved, rng):
    vectors = rng.integers(-99, 99, (6, 40)) / 8
    frame = pd.DataFrame({"id": list("abcdef"), "vector": list(map(write, vectors))})
    for table in (frame, frame[["vector"]]):
        np.testing.assert_array_equal(lc.read(saved(table.to_csv(sep=delimiter, index=False))), vectors)
    with pytest.raises(lc.InputError, match="line 3.*not a vector of 2"):
        lc.read(saved("v\n[1, 2]\n[1, 2, 3]\n"))


@pytest.mark.parametrize("count", [12, 2000])
def test_word_vectors(count, saved, rng):
    words = ["the", '"', "#", "1990", "nan", "a b", "\u65e5\u672c", ",", *(f"w{number}" for number in range(8, count))]
    vectors = rng.normal(size=(count, 9))
    lines = "".join(
        " ".join([word, *map(repr, row)]) + " \n" for word, row in zip(words, vectors.tolist(), strict=True)
    )
    for top in ("", f"{count} 9\n"):
        np.testing.assert_array_equal(lc.read(saved(top + lines)), vectors)
    with pytest.raises(lc.InputError, match="line 51 has 10 fields"):
        lc.read(saved("a 1 2 3 4 5 6 7 8\n" * 50 + "b 1 2 3 4 5 6 7 8 9\n"))
    with pytest.raises(lc.InputError, match="says that it has 5000 words"):
        lc.read(saved("5000 9\n" + lines))


@pytest.mark.parametrize(
    ("settings", "top", "encoding"),
    [
        ({}, "", "utf-8"),
        ({"index": False, "header": False, "lineterminator": "\r\n"}, "", "utf-8-sig"),
        ({"sep": ";", "decimal": ","}, "L\xe4nge\n\n", "cp1252"),
        ({"sep": "\t", "index": False}, "# a note\n", "utf-16"),
        ({"sep": " ", "index": False}, "", "utf-8"),
    ],
    ids=range(5),
)
def test_a_large_clean_file_is_read_exactly_and_by_pandas(settings, top, encoding, saved, rng, monkeypatch):
    values = np.c_[rng.normal(size=3000) * 10.0 ** rng.integers(-9, 9, 3000), rng.integers(0, 99, 3000)]
    frame = pd.DataFrame({"x": values[:, 0], "site": "north", "n": values[:, 1].astype(int)})
    monkeypatch.setattr(text, "table_of_rows", None)
    np.testing.assert_array_equal(lc.read(saved((top + frame.to_csv(**settings)).encode(encoding))), values)


@pytest.mark.parametrize(
    ("last", "outcome"),
    [
        ("b,,1", "line 5002.*missing"),
        ("b,oops,1", "line 5002.*'oops'"),
        ("b,inf,1", "line 5002"),
        ("b,True,1", "line 5002"),
        ("b,1,2,3", "line 5002 has 4 fields"),
        ("b,1", "line 5002"),
        ("Total,7500,10000", "sum of the rows"),
        ("# the end", [1.5, 2]),
        ("#b,7,7", [1.5, 2]),
        (",,", [1.5, 2]),
        ("b,7,8 # last", [7, 8]),
        ("b,\u22127,\uff18", [-7, 8]),
        ('b,7,"1,234.5"', [7, 1234.5]),
    ],
)
def test_what_is_odd_late_in_a_large_file_is_still_seen(last, outcome, saved):
    path = saved("id,x,y\n" + "a,1.5,2\n" * 5000 + last + "\n")
    if isinstance(outcome, str):
        with pytest.raises(lc.InputError, match=outcome):
            lc.read(path)
    else:
        assert lc.read(path)[-1].tolist() == outcome
