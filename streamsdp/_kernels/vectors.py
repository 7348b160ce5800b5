"""Operations on long vectors and on Lanczos coefficients."""

from streamsdp._jit import numeric_kernel
from streamsdp._types import Array


@numeric_kernel
def combine(a: float, x: Array, b: float, y: Array, probe: Array) -> float:
    """y = a x + b y in place; returns <probe, y>. The arrays are flat, and `probe` may be x or y."""
    inner = 0.0
    for start in range(0, y.size, 1024):  # Two loops over a piece in L1 vectorise even where arrays alias.
        xs, ys, probes = x[start : start + 1024], y[start : start + 1024], probe[start : start + 1024]
        for i in range(ys.size):
            ys[i] = a * xs[i] + b * ys[i]
        for i in range(ys.size):
            inner += probes[i] * ys[i]
    return inner


@numeric_kernel
def spectral_edge(alphas: Array, betas: Array, growth: float, low: float, high: float) -> float:
    """By bisection, the largest t in [low, high] left of all Ritz values with sum_j p_j(t)^2 >= growth.

    p_0 = 1, p_1, ... are the orthonormal polynomials of the Lanczos coefficients. With growth = 0 the
    result is the least Ritz value.
    """
    for _ in range(100):
        t = 0.5 * (low + high)
        if not low < t < high:
            break
        pivot, square, squares = 1.0, 1.0, 1.0
        for j in range(alphas.size):
            pivot = alphas[j] - t - (betas[j - 1] ** 2 / pivot if j else 0.0)
            if pivot <= 0:
                break
            square = min(square * (pivot / betas[j]) ** 2, 1e200)
            squares += square
        if pivot > 0 and squares >= growth:
            low = t
        else:
            high = t
    return low
