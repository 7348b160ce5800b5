import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from stored import labels, notes, observed, read_text

from streamsdp import read
from streamsdp._errors import InputError

RATINGS = [(20, 7, 4.5), (3, 9, 1.0), (20, 9, 2.0)]


@pytest.mark.parametrize(
    "text",
    [
        "userId,movieId,rating,timestamp\n20,7,4.5,1\n3,9,1,1\n20,9,2,1\n",
        "20::7::4.5::1\n3::9::1::1\n20::9::2::1\n",
        "20\t7\t4.5\t881250949\n3\t9\t1\t891717742\n20\t9\t2\t878887116\n",
        "Export of 3 March;;\n\nUser ID;Item ID;Rating (1-5)\n20;7;4,5\n;;\n3;9;1\n20;9;2\n",
        'review,stars,business_id,user_id\n"good,\nreally",4.5,7,20\n,1,9,3\nfine,2,9,20\n',
        '"User-ID";"ISBN";"Book-Rating"\n"20";"7";"4.5"\n"3";"9";"1"\n"20";"9";"2"\n',
        "user\tnote\titem\trating\n20\t\t7\t4.5\n3\t\t9\t1\n20\t\t9\t2\n",
        "user,item,rating,genres\n20,7,4.5,A|B\n3,9,1,A|C\n20,9,2,B|C\n",
        "# user item rating\n20 7 4.5\n3 9 1\n20 9 2\n",
        'user,item,rating\n20,7,"4,5"\n3,9,1\n20,9,2\n',
        "user,item,rating\n20,7,4.5\n3,9,1\n20,7,4.5\n20,9,2\n3,9,1\n",
    ],
)
def test_forms_of_the_same_ratings(text):
    problem = read_text(text)
    assert observed(problem) == RATINGS
    assert (labels(problem, "row_labels"), labels(problem, "column_labels")) == ([3, 20], [7, 9])


def test_unknown_names_leave_the_order_of_the_columns():
    text = "Nutzer;Werk;Note;Zeit\n20;7;4,5;1\n3;9;1;1\n20;9;2;1\n"
    assert observed(read_text(text, model="completion")) == RATINGS


def test_a_bare_table_needs_the_model_or_a_telling_name(tmp_path):
    text = "20 7 4.5\n3 9 1\n20 9 2\n"
    assert read_text(text).model == "maxcut"
    assert observed(read_text(text, model="completion")) == observed(read_text(text, format="ratings")) == RATINGS
    (tmp_path / "ratings.txt").write_text(text)
    assert observed(read(tmp_path / "ratings.txt")) == RATINGS


@pytest.mark.parametrize("columns", ["who,what,liked", ["WHO", "what", 1], "4,3,1"])
def test_columns_by_name_or_position(columns):
    text = "liked,price,what,who\n4.5,1,7,20\n1,1,9,3\n2,1,9,20\n"
    assert observed(read_text(text, model="completion", columns=columns)) == RATINGS


@pytest.mark.parametrize("kind", [int, str, "category"])
def test_parquet(kind):
    frame = pd.DataFrame(RATINGS, [5, 1, 8], ["user", "item", "rating"]).astype({"user": kind})
    problem = read_text(frame[["rating", "item", "user"]].to_parquet())
    assert observed(problem) == RATINGS
    with pytest.raises(InputError, match="'rating' is missing or NaN at position 1"):
        read_text(frame.assign(rating=[1, None, 2]).to_parquet())


def test_matrices_keep_their_shape_and_their_zeros():
    matrix = scipy.sparse.coo_array(([4.5, 0.0], ([1, 0], [2, 0])), shape=(3, 5))
    for write, first in ((scipy.io.mmwrite, 1), (scipy.sparse.save_npz, 0)):
        write(buffer := io.BytesIO(), matrix)
        problem = read_text(buffer.getvalue())
        assert problem.n == 8 and observed(problem) == [(1 + first, 2 + first, 4.5), (first, first, 0)]


def test_a_symmetric_matrix_is_observed_in_both_triangles():
    text = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 3\n2 1 4\n"
    assert observed(read_text(text, model="completion")) == [(1, 1, 3), (2, 1, 4), (1, 2, 4)]


def test_repeats_keep_their_first_position():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(400, size=(150_000, 3)), columns=["user", "item", "rating"])
    problem = read_text(frame.to_csv(index=False), duplicates="last")
    expected = frame.groupby(["user", "item"], sort=False, as_index=False).last()
    assert np.array_equal(observed(problem), expected.to_numpy())
    assert notes(problem)["repeats_merged"] == len(frame) - len(expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,item,rating\nu,a,1\nv,a,1\nu,a,2\n", {}, r"line 4: entry \('u', 'a'\).*line 2.*duplicates="),
        ("user,item,rating\nu,a,NA\nv,a,1\n", {}, "line 2: the rating 'NA'"),
        ("user,item,rating\n", {}, "no data"),
        ("user,item\nu,a\n", {"model": "completion"}, "`columns`"),
        ("user,item,rating\nu,a,1\n", {"columns": "user,film,rating"}, "no column 'film'.*'item'"),
        ("user,item,rating\nu,a,1\n", {"model": "maxcut"}, "holds ratings"),
        ("3 1\n1 2 1\n", {"model": "completion"}, "is a graph"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        read_text(text, **options)
