"""Lists of ratings with further columns, and the readings that docs/upgrading.md describes."""

import numpy as np
import pytest
import scipy.sparse
from stored import labels, observed, read_text

from streamsdp import InputError, completion

HOTELS = [(u, h, 1 + (u + h) % 5, 80 + u * h, 2) for u in range(1, 6) for h in range(1, 5)]


def csv(header, rows):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("header", ["guest,hotel,overall,price,nights\n", "guest,hotel,liked,price,nights\n", ""])
def test_a_list_with_two_further_numeric_columns(header, caplog):
    rng = np.random.default_rng(0)
    sparse = [(k // 700, k % 700, 1 + k % 5, 900 + k % 89, 3) for k in rng.choice(700_000, 150, replace=False)]
    for rows in (HOTELS, rng.permutation(HOTELS), sparse, [(f"g{u}", *rest) for u, *rest in HOTELS]):
        caplog.clear()
        assert observed(read_text(csv(header, rows), model="completion")) == [tuple(row[:3]) for row in rows]
        assert "ignoring" in caplog.text


@pytest.mark.parametrize("top", [2, 6, 11, 101])
@pytest.mark.parametrize("height", [3, 10, 30, 200])
def test_a_wide_table_of_whole_numbers_is_still_refused(top, height):
    values = np.random.default_rng(top + height).integers(0, top, (height, 6))
    for text in (
        csv("", values),
        csv("a1,a2,a3,a4,a5,a6\n", values),
        csv("who,a1,a2,a3,a4,a5,a6\n", [(k + 1, *row) for k, row in enumerate(values)]),
        csv("who,a1,a2,a3,a4,a5,a6\n", [(f"u{k}", *row) for k, row in enumerate(values)]),
    ):
        with pytest.raises(InputError, match='format="table"'):
            read_text(text, model="completion")


@pytest.mark.parametrize(
    ("header", "time", "side"),
    [
        ("item,rating,date", "2021-03-0{}", "users"),
        ("item,rating,seen", "0{}.03.2021", "users"),
        ("item,rating,timestamp", "161481600{}", "users"),
        ("user,rating,created_at", "161481600{}", "items"),
        ("source,weight,time", "{}", "vertices"),
    ],
)
def test_times_are_not_taken_for_missing_ids(header, time, side):
    text = csv(f"{header}\n", [(name, 4.5, time.format(k + 1)) for k, name in enumerate(["Alien", "Brazil", "Alien"])])
    with pytest.raises(InputError, match=f"has no column of {side}; .* holds times"):
        read_text(text)


def test_a_guessed_column_of_ids_is_pointed_out(caplog):
    assert observed(read_text("date,,who,item,rating\n2021-03-04,,ann,Alien,4\n")) == [("ann", "Alien", 4)]
    assert not caplog.text
    assert observed(read_text("user,day,rating,note\nann,3,4,fine\n")) == [("ann", 3, 4)]
    for text, user in (
        ("date,item,rating\n2021-03-04,Alien,4\n", "2021-03-04"),
        ("item,rating,x\nAlien,4,ann\n", "ann"),
    ):
        caplog.clear()
        assert observed(read_text(text)) == [(user, "Alien", 4)] and "is taken for the users" in caplog.text
    caplog.clear()
    assert read_text("item,rating,date\nAlien,4,2021-03-04\n", columns="3,1,2").m == 1 and not caplog.text


def test_a_rating_that_a_coo_matrix_repeats_adds_up_with_a_warning(caplog):
    matrix = scipy.sparse.coo_array(([4.0, 4, 3], ([0, 0, 1], [0, 0, 1])))
    assert observed(completion(matrix, duplicates="first")) == [(0, 0, 4), (1, 1, 3)] and not caplog.text
    assert observed(completion(matrix)) == [(0, 0, 8), (1, 1, 3)] and "added up" in caplog.text


def test_corrected_readings():
    blocks = scipy.sparse.bsr_array(np.array([[1.0, 0], [2, 3]]), blocksize=(2, 2))
    assert (completion(blocks).m, completion(blocks.tocsr()).m) == (3, 4)
    two_sided, dynamic = "% bip unweighted\n1 2\n2 3\n3 1\n", "% sym dynamic\n1 2 1 5\n2 3 1 6\n3 1 1 7\n"
    assert read_text(two_sided).n == 6
    with pytest.raises(InputError, match="come and go"):
        read_text(dynamic)
    assert read_text(dynamic, columns="1,2").n == 3
    assert labels(read_text("source,target\n\u00e9,b\ne\u0301,c\n")) == ["\u00e9", "b", "c"]
