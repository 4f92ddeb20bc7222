"""The integral behind the hyper-g prior, in logs, for any number of rows.

With u = g / (1 + g), I(c) = ∫ (1 − u)^(c − 2) (1 − uR²)^(−A) du over [0, 1], which is
₂F₁(A, 1; c; R²) / (c − 1). That function overflows on large samples, so it is taken through the
incomplete beta function with p = c − 1 and q = A − p.
"""

import math

import numpy as np

from streambma.arrays import Floats
from streambma.numerics.compiled import compiled


@compiled
def log_integral(power: float, c: float, unexplained: float) -> float:
    """log I(c) for A = `power` and R² = 1 − `unexplained`."""
    p, q, explained = c - 1, power - c + 1, max(1 - unexplained, 0.0)
    if q < 0.5:
        return _by_quadrature(power, c, unexplained)
    if explained < (p + 1) / (p + q + 2):
        return math.log(_beta_fraction(p, q, explained) / p)
    whole = math.lgamma(p) + math.lgamma(q) - math.lgamma(p + q) - p * math.log(explained) - q * math.log(unexplained)
    return whole + math.log1p(-math.exp(-whole) * _beta_fraction(q, p, unexplained) / q)


@compiled
def complement_moments(power: float, c: Floats, unexplained: Floats) -> tuple[Floats, Floats]:
    """Each model's posterior mean of 1 − u, and of its square."""
    first, second = np.empty(len(c)), np.empty(len(c))
    for model in range(len(c)):
        whole = log_integral(power, c[model], unexplained[model])
        first[model] = math.exp(log_integral(power, c[model] + 1, unexplained[model]) - whole)
        second[model] = math.exp(log_integral(power, c[model] + 2, unexplained[model]) - whole)
    return first, second


@compiled
def _beta_fraction(p: float, q: float, x: float) -> float:
    """₂F₁(p + q, 1; p + 1; x), by Lentz's method on the incomplete beta's continued fraction."""
    value, upper, lower = 1.0, 1.0, 0.0
    for index in range(1, 100_000):
        m = index // 2
        top = -(p + m) * (p + q + m) if index % 2 else m * (q - m)
        term = top * x / ((p + index - 1) * (p + index))
        upper, lower = 1 + term / upper + 1e-300, 1 / (1 + term * lower + 1e-300)
        value *= upper * lower
        # An even term can be negligible long before the odd ones are.
        if index % 2 and abs(upper * lower - 1) < 1e-14:
            break
    return 1 / value


@compiled
def _by_quadrature(power: float, c: float, unexplained: float) -> float:
    """The trapezoid rule in log g. With hardly more rows than slopes the integrand is broad and smooth there."""
    total = 0.0
    for node in range(-100, 240):
        g = math.exp(node / 3)
        total += g * math.exp((power - c) * math.log1p(g) - power * math.log1p(g * unexplained))
    return math.log(total / 3)
