"""Checkpoints, results and stores of the same data, from a run that made its problem otherwise."""

import os
import platform
import shutil
import subprocess
import sys

import numpy as np
import pytest
from reference import ROOT

import streamsdp

RELEASED = ROOT / "tests" / "released"
TERMS = {(0, 0): -1.1, (1, 1): -2.3, (2, 2): -0.7, (0, 1): 4.1, (1, 2): 3.3, (2, 1): 0.1}


def ratings(change=0):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40)) + 0.3 * rng.standard_normal((60, 40))
    return np.where(rng.random(matrix.shape) < 0.5, matrix + change * np.eye(60, 40), np.nan)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only an x86 BLAS rounds the biases as the sample has them")
def test_a_released_noisy_checkpoint_resumes_from_python(tmp_path):
    checkpoint = shutil.copy(RELEASED / "format-1" / "ratings" / "noisy.ckpt", tmp_path)
    program = f"""import streamsdp
problem = streamsdp.read({str(ROOT / "data" / "ratings.csv")!r}, model="noisy-completion")
for _ in range(2):
    result = streamsdp.solve(problem, checkpoint={checkpoint!r}, threads=1)
    print(result.status, result.answer["weight"], result.method, streamsdp.verify(problem, result).status)"""
    environment = os.environ | {"OPENBLAS_CORETYPE": "Haswell"}  # AVX-512 rounds the biases otherwise.
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["optimal 2.21 lagrangian optimal"] * 2


def test_the_weight_of_an_answer_is_enough_to_verify_it(tmp_path):
    result = streamsdp.solve(streamsdp.noisy_completion(ratings()), threads=1)
    result.save(tmp_path / "result.npz")
    weight = result.answer["weight"]
    for saved in (result, tmp_path / "result.npz"):
        assert streamsdp.verify(streamsdp.noisy_completion(ratings(), weight=weight), saved).status == "optimal"
    others = [(0, {"weight": 2 * weight}), (0, {"weight": weight, "bias_sweeps": 0}), (1, {"weight": weight})]
    for change, options in others:
        assert streamsdp.verify(streamsdp.noisy_completion(ratings(change), **options), result).status == "refuted"


def test_a_checkpoint_of_other_data_or_another_given_weight_is_refused(tmp_path, caplog):
    options = {"checkpoint": tmp_path / "job.ckpt", "max_iterations": 2, "threads": 1}
    streamsdp.solve(streamsdp.noisy_completion(ratings(), weight=1.5), **options)
    for problem in (streamsdp.noisy_completion(ratings(1)), streamsdp.noisy_completion(ratings(), weight=2.0)):
        with pytest.raises(streamsdp.StoreError, match="another problem"):
            streamsdp.solve(problem, **options)
    assert streamsdp.solve(streamsdp.noisy_completion(ratings()), **options).answer["weight"] == 1.5
    assert "the 1.5 of the earlier run" in caplog.text


def test_a_released_qubo_without_its_terms(tmp_path):
    folder = RELEASED / "format-1" / "qubo"
    checkpoint = shutil.copy(folder / "qubo.ckpt", tmp_path)
    assert streamsdp.solve(streamsdp.qubo(TERMS), checkpoint=checkpoint, max_iterations=1).iterations > 1
    with pytest.raises(streamsdp.StoreError, match="another problem"):
        streamsdp.solve(streamsdp.qubo(TERMS, offset=1), checkpoint=checkpoint)
    result = streamsdp.solve(streamsdp.open(folder / "qubo.h5"))
    assert result.status == "optimal" and 0 < result.answer["rounding_margin"] < 1e-12
    assert result.bound <= -2.3 == pytest.approx(result.answer["energy"], abs=1e-14)
