"""Norms in the equilibrated problem, in which the penalty is chosen."""

import math

import numpy as np

from streamsdp._methods.lagrangian.subproblem import Subproblem
from streamsdp._types import Array


def _scaled(subproblem: Subproblem, v: Array, power: float) -> list[Array]:
    layout, sizes = subproblem.layout, subproblem.problem.sizes
    return [view * sizes[stack, None] ** power for stack, view in zip(layout.stacks, layout.views(v), strict=True)]


def trace(subproblem: Subproblem, x: Array) -> float:
    return sum(float(np.vdot(R, R)) for R in _scaled(subproblem, x, -0.5))


def primal_norm(subproblem: Subproblem, x: Array) -> float:
    """Of X."""
    return math.sqrt(sum(float(np.square(R.swapaxes(1, 2) @ R).sum()) for R in _scaled(subproblem, x, -0.5)))


def product_norm(subproblem: Subproblem, product: Array) -> float:
    """Of Z R, or a gradient."""
    return math.sqrt(sum(float(np.vdot(G, G)) for G in _scaled(subproblem, product, 0.5)))


def slack_norm(subproblem: Subproblem, y: Array, cost: float) -> float:
    """Of cost C - A'y, from random probes."""
    layout, sizes, rng = subproblem.layout, subproblem.problem.sizes, np.random.default_rng(0)
    probes, product = layout.zeros(), layout.zeros()
    for stack, view in zip(layout.stacks, layout.views(probes), strict=True):
        view[...] = (2 * rng.integers(2, size=view.shape, dtype=np.int8) - 1) * np.sqrt(
            sizes[stack, None] / view.shape[2]
        )
    Z = subproblem.maps.slack(y, cost)
    with subproblem.oracle.session.data_pass(product):
        subproblem.maps.add_slack(Z, 1.0, probes, product)
    return product_norm(subproblem, product)
