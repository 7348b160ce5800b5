"""Noisy completion, predictions, and the warning about exact completion of noisy data."""

import logging
import threading
import tracemalloc

import numpy as np
import pytest
from reference import public_data

import streamsdp
from streamsdp import InputError, noisy_completion, predict, top_k
from streamsdp._limits import Clock
from streamsdp._models.answers import forewarn
from streamsdp._models.completion import predict as predict_module
from streamsdp._runtime.group import Group
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import set_up

pd = pytest.importorskip("pandas")


def planted(noise, shape=(60, 50), share=0.5):
    """The truth, and its noisy sample with NaN elsewhere."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    return truth, np.where(rng.random(shape) < share, truth + noise * rng.standard_normal(shape), np.nan)


def named(sample):
    rows, columns = np.nonzero(~np.isnan(sample))
    return pd.DataFrame(
        {"user": [f"u{row}" for row in rows], "item": 1000 - 7 * columns, "rating": sample[rows, columns]}
    )


def whole(result, shape=(60, 50)):
    return predict(result, *np.ogrid[: shape[0], : shape[1]])


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.fixture(scope="module")
def noisy():
    truth, sample = planted(0.3)
    problem = noisy_completion(named(sample + 3))
    return truth + 3, sample, problem, streamsdp.solve(problem, time_limit=20)


def test_noisy_completion_is_the_soft_thresholded_svd_of_a_full_matrix():
    sample = planted(0.5, (12, 9), share=1)[1] + np.arange(9)
    result = streamsdp.solve(noisy_completion(sample, weight=2.0), tol=1e-8)
    answer = result.answer
    biases = answer["mean"] + answer["row_bias"][:, None] + answer["column_bias"]
    left, values, right = np.linalg.svd(sample - biases, full_matrices=False)
    shrunk = np.maximum(values - 2, 0)
    assert result.objective == pytest.approx(2 * shrunk.sum() + 0.5 * np.square(values - shrunk).sum(), rel=1e-6)
    expected = (biases + left * shrunk @ right).clip(sample.min(), sample.max())
    np.testing.assert_allclose(whole(result, (12, 9)), expected, atol=2e-3)
    assert np.corrcoef(answer["column_bias"], np.arange(9))[0, 1] > 0.9


def test_the_chosen_weight_denoises_and_ids_survive_a_file(noisy, tmp_path):
    truth, sample, problem, result = noisy
    assert result.status == "optimal"
    assert result.answer["validation_rmse"] < 0.4 * result.answer["validation_rmse_of_biases"]
    result.save(tmp_path / "result.npz")
    users, items = np.array([f"u{row}" for row in range(60)])[:, None], 1000 - 7 * np.arange(50)
    guesses = predict(streamsdp.load_result(tmp_path / "result.npz"), users, items)
    assert rmse(guesses - truth) < 0.25
    assert predict(result, "u3", "993") == predict(result, ["u3"], [993.0])[0] == guesses[3, 1]
    chosen = {name: result.answer[name] for name in ("weight", "weighting", "bias_sweeps")}
    assert noisy_completion(named(sample + 3), **chosen).fingerprint == problem.fingerprint


def test_unknown_ids_fall_back_on_the_biases(noisy, caplog):
    result = noisy[3]
    answer = result.answer
    user, item = list(answer["row_labels"]).index("u3"), list(answer["column_labels"]).index(993)
    guesses = predict(result, ["u3", "nobody", None, "u3"], [5, 993, 2**70, "0993"])
    offsets = [answer["row_bias"][user], answer["column_bias"][item], 0, answer["row_bias"][user]]
    np.testing.assert_allclose(guesses, answer["mean"] + np.array(offsets))
    assert "4 of the requests" in caplog.text
    assert top_k(result, "nobody", 1)[1] == [answer["column_labels"][int(answer["column_bias"].argmax())]]


def test_top_k_agrees_with_sorting_in_any_batches(noisy, monkeypatch):
    _, sample, problem, result = noisy
    monkeypatch.setattr(predict_module, "_SCORES", 100)
    monkeypatch.setattr(predict_module, "_BITS", 200)
    items, chosen = 1000 - 7 * np.arange(50), [5, 0, 59, 5, 17, 3, 8]
    users = [f"u{row}" for row in chosen]
    # The same entries under other indices exclude the same items.
    for exclude in (None, problem, streamsdp.completion(named(sample)[::-1])):
        found = pd.DataFrame(np.column_stack(top_k(result, users, 26, exclude=exclude)))
        expected = []
        for row, user in zip(chosen, users, strict=True):
            offered = items if exclude is None else items[np.isnan(sample[row])]
            expected += sorted(predict(result, user, offered), reverse=True)[:26]
        np.testing.assert_allclose(found[2].astype(float), expected)
        np.testing.assert_allclose(predict(result, found[0], found[1]), expected)
    assert [len(part) for part in top_k(result, [], 3)] == [0, 0, 0]


def test_predictions_never_form_the_matrix():
    n = 20_000
    result = streamsdp.solve(streamsdp.completion((np.arange(n), np.arange(n), np.ones(n))), max_iterations=1)
    tracemalloc.start()
    assert len(top_k(result, np.arange(1000), 2)[0]) == 2000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # Those rows alone take 160 MB.


def test_exact_completion_of_low_rank_data(caplog):
    truth, sample = planted(0)
    result = streamsdp.solve(streamsdp.completion(sample), tol=1e-6, time_limit=20)
    np.testing.assert_allclose(whole(result), truth, atol=1e-3)
    assert "noisy" not in result.message + caplog.text
    assert np.isnan(predict(result, [60, -1], 0)).all()
    for call, message in (
        (lambda: top_k(result, 60, 1), "rows: .* 60"),
        (lambda: top_k(result, 0, 0), "k: "),
        (lambda: top_k(result, 0, 1, exclude=sample), "exclude: "),
        (lambda: predict(result, [1, 2], [1, 2, 3]), "rows, columns: "),
        (lambda: predict(sample, 0, 0), "result: "),
        (lambda: predict(streamsdp.solve(streamsdp.maxcut(1 - np.eye(3))), 0, 0), "result: .* maxcut"),
        (lambda: noisy_completion(sample, weight=0), "weight: "),
        (lambda: noisy_completion(sample * np.nan), "data: "),
    ):
        with pytest.raises(InputError, match=f"^{message}"):
            call()


def test_exact_completion_of_noisy_data_points_to_noisy_completion(caplog):
    result = streamsdp.solve(streamsdp.completion(planted(0.3)[1]), time_limit=20)
    assert "not low-rank" in result.message
    assert "noisy-completion" in result.message
    assert [record.levelno for record in caplog.records if "noisy" in record.message][-1] == logging.WARNING


def test_stars_are_a_sign_when_a_run_is_cut_short(caplog):
    stars = (planted(0.3)[1] + 3).round().clip(1, 5)
    assert "look like ratings" in streamsdp.solve(streamsdp.completion(stars), max_iterations=1).message
    assert "noisy-completion" in caplog.text


@pytest.mark.parametrize("noise", [0, 0.3])
def test_busy_users_give_an_early_sign_only_of_noise(noise, caplog):
    sample = planted(noise, (200, 300), share=1)[1]
    activity = np.outer(1 / np.arange(1, 201), 1 / np.arange(1, 301))
    problem = streamsdp.completion(
        np.where(np.random.default_rng(1).random(sample.shape) < 400 * activity, sample, np.nan)
    )
    with set_up(problem, Settings(), Group(), Clock()) as setup:
        forewarn(setup)
    assert ("noisy-completion" in caplog.text) == bool(noise)
    stop = threading.Event()
    stop.set()
    for limit in ({"interrupt": stop}, {"max_iterations": 2}):
        message = streamsdp.solve(problem, **limit).message
        assert "noisy-completion" in message
        assert ("not low-rank" in message) == bool(noise)


@pytest.mark.parametrize("sample", [np.full((1, 1), 4.0), np.full((30, 20), 4.0), np.array([[1, np.nan], [2, 5]])])
def test_data_with_nothing_to_validate(sample):
    result = streamsdp.solve(noisy_completion(sample), time_limit=20)
    guesses = whole(result, sample.shape)
    assert result.status == "optimal"
    assert np.nanmin(sample) <= guesses.min() <= guesses.max() <= np.nanmax(sample)


def test_read_passes_the_weight(tmp_path):
    frame = named(planted(0.3)[1].round(2))
    frame.to_csv(tmp_path / "ratings.csv", index=False)
    problem = streamsdp.read(tmp_path / "ratings.csv", model="noisy-completion", weight=3)
    assert problem.fingerprint == noisy_completion(frame, weight=3).fingerprint
    with pytest.raises(InputError, match=r"^weight: "):
        streamsdp.read(tmp_path / "ratings.csv", weight=3)


def test_movielens_beats_regularised_means():
    frame = pd.read_csv(public_data("ratings/ratings.csv"))
    held_out = np.random.default_rng(0).random(len(frame)) < 0.1
    train, test = frame[~held_out], frame[held_out]
    result = streamsdp.solve(noisy_completion(train, weight=13), tol=1e-2, time_limit=30)
    centred, users = train.rating - train.rating.mean(), pd.Series(0.0, train.userId.unique())
    for _ in range(10):
        groups = (centred - train.userId.map(users)).groupby(train.movieId)
        items = groups.sum() / (groups.size() + 3)
        groups = (centred - train.movieId.map(items)).groupby(train.userId)
        users = groups.sum() / (groups.size() + 3)
    means = train.rating.mean() + test.userId.map(users).fillna(0) + test.movieId.map(items).fillna(0)
    assert (
        rmse(predict(result, test.userId, test.movieId) - test.rating) < rmse(means.clip(0.5, 5) - test.rating) - 0.01
    )


def test_the_choices_make_the_same_problem_on_any_threads():
    rng = np.random.default_rng(0)
    data = np.where(rng.random((700, 500)) < 0.3, rng.integers(1, 6, (700, 500)), np.nan)
    options = {"weight": 20, "weighting": 0.5, "bias_sweeps": 4}
    one, two = (noisy_completion(data, threads=threads, **options) for threads in (1, 2))
    assert one.fingerprint == two.fingerprint != noisy_completion(data, weight=20, weighting=0.5).fingerprint


@pytest.mark.parametrize("option", [{"weighting": 1.5}, {"weighting": -1}, {"bias_sweeps": 0.5}])
def test_a_bad_choice_is_named(option):
    with pytest.raises(streamsdp.InputError, match=next(iter(option))):
        noisy_completion(np.eye(3), weight=1, **option)


def test_the_generators_tiles_grow_where_the_entries_are_sparse(monkeypatch):
    monkeypatch.setattr("streamsdp._models.completion.generator._LEAST_TILE", 4)
    problem = streamsdp.generate_completion(12)
    rows, columns = (problem._container[f"constraints/{name}"].load().astype(int) for name in ("rows", "columns"))
    columns -= 900
    assert 16 <= 32 * problem.m / (900 * 600) < 32  # So the side is 32.
    assert (np.diff(((rows // 32 * 19 + columns // 32) * 900 + rows) * 600 + columns) > 0).all()
