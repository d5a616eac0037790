"""The benchmarks judge every method with their own NumPy code, so that code is checked too."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsegrid.models import IRBC


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


@pytest.mark.filterwarnings("ignore:the box is too small")
def test_the_judge_and_the_solver_find_the_same_errors(benchmark_module):
    judging = benchmark_module("irbc_errors")
    solution = IRBC(2, irreversible=True, phi=0.8).solve(level=3, verbose=False)
    found, own = judging.judge(judging.Economy(2, irreversible=True, phi=0.8), solution), solution.errors()
    assert_allclose([found.largest, found.mean], [own.q999, own.mean], atol=0.05)


@pytest.mark.parametrize("logs", [False, True])
def test_the_error_of_linearizing_is_of_second_order(benchmark_module, logs):
    judging = benchmark_module("irbc_errors")
    economy = judging.Economy(3, sigma=0.0, beta=0.97)
    policy = benchmark_module("irbc_perturbation").first_order(economy, logs)
    away = np.random.default_rng(0).normal(size=(20, 6))
    far, near = (judging.errors_at(economy, policy, [1, 1, 1, 0, 0, 0] + size * away).mean() for size in (1e-3, 1e-4))
    assert far / near == pytest.approx(100, rel=0.02)
