"""Predict a held-out tenth of ratings: by streamsdp, by cmfrec's alternating least squares, and by regularised means.

    python scripts/bench_ratings.py ratings.csv ...

All have one thread, and choose their regularisation on a part of the training data. The times are of that search and of
the final fit, without start-up and reading.
"""

import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import records
from cmfrec import CMF
from threadpoolctl import threadpool_limits

import streamsdp

_ALS_RANK = 50
#: Penalties as they are, and penalties that grow with each user's and item's count of ratings.
_ALS_SETTINGS = [{"lambda_": weight, "scale_lam": False} for weight in (10.0, 15.0, 25.0)]
_ALS_SETTINGS += [{"lambda_": weight, "scale_lam": True} for weight in (0.04, 0.07, 0.12)]
Predictor = Callable[[pd.DataFrame], Any]


def split(frame: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    held_out = np.random.default_rng(seed).permutation(len(frame)) < len(frame) // 10
    return frame[~held_out], frame[held_out]


def rmse(predict: Predictor, test: pd.DataFrame) -> float:
    guesses = np.clip(np.asarray(predict(test)), test.rating.min(), test.rating.max())
    return float(np.sqrt(np.mean((guesses - test.rating.to_numpy()) ** 2)))


def means(train: pd.DataFrame, ridge: float) -> Predictor:
    """The mean plus a ridge-regularised bias for the user and for the item."""
    centred, users = train.rating - train.rating.mean(), 0 * train.groupby("user").size()
    for _ in range(10):
        groups = (centred - train.user.map(users)).groupby(train["item"])
        items = groups.sum() / (groups.size() + ridge)
        groups = (centred - train["item"].map(items)).groupby(train.user)
        users = groups.sum() / (groups.size() + ridge)
    return lambda test: train.rating.mean() + test.user.map(users).fillna(0) + test["item"].map(items).fillna(0)


def als(train: pd.DataFrame, **settings: Any) -> Predictor:
    model = CMF(_ALS_RANK, **settings, nthreads=1, verbose=False, precompute_for_predictions=False)
    model.fit(train.set_axis(["UserId", "ItemId", "Rating"], axis=1))
    return lambda test: model.predict(test.user.to_numpy(), test["item"].to_numpy())


def searched(fit: Callable, grid: Iterable[dict], train: pd.DataFrame, test: pd.DataFrame) -> dict[str, Any]:
    start, (inner, validation) = time.perf_counter(), split(train, 1)
    best = min(grid, key=lambda settings: rmse(fit(inner, **settings), validation))
    chosen, predict = time.perf_counter(), fit(train, **best)
    times = {"search_seconds": chosen - start, "fit_seconds": time.perf_counter() - chosen}
    return times | {"rmse": rmse(predict, test), "settings": best}


def ours(train: pd.DataFrame, test: pd.DataFrame, **options: Any) -> dict[str, Any]:
    start, problem = time.perf_counter(), streamsdp.noisy_completion(train, threads=1)
    chosen, result = time.perf_counter(), streamsdp.solve(problem, threads=1, **options)
    times = {"search_seconds": chosen - start, "fit_seconds": time.perf_counter() - chosen}
    error = rmse(lambda test: streamsdp.predict(result, test.user, test["item"]), test)
    return times | {"rmse": error, "rank": result.rank, "status": result.status}


def main() -> None:
    parser = records.parser(__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    options = parser.parse_args()
    streamsdp.compile_kernels(max_rank=256)
    with threadpool_limits(1), records.Record("ratings", options.save, cmfrec=version("cmfrec")) as record:
        for path in options.files:
            train, test = split(pd.read_csv(path).iloc[:, :3].set_axis(["user", "item", "rating"], axis=1), 0)
            about = {"file": path.name, "ratings": len(train) + len(test)}
            record.add(**about, solver="streamsdp", **ours(train, test))
            record.add(**about, solver="streamsdp, `max_rank=32`", **ours(train, test, max_rank=32))
            record.add(**about, solver="cmfrec's ALS", rank=_ALS_RANK, **searched(als, _ALS_SETTINGS, train, test))
            ridges = [{"ridge": ridge} for ridge in (2, 5, 10)]
            record.add(**about, solver="user and item means", **searched(means, ridges, train, test))


if __name__ == "__main__":
    main()
