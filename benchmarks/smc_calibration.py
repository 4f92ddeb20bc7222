"""Simulation-based calibration of a Gaussian and a logistic mixed model, and of the paper's misprints."""

import common  # noqa: F401

from support.smc import calibration, erratum


def show(label, p_values):
    print(f"{label}: " + ", ".join(f"{name} {value:.2g}" for name, value in p_values.items()), flush=True)


if __name__ == "__main__":
    for family in ("gaussian", "binomial"):
        show(f"{family}, 200 runs", calibration(family, 200))
        with erratum("prior sign"):
            show(f"{family}, prior sign put back, 20 runs", calibration(family, 20))
    with erratum("auxiliary rate"):
        show("gaussian, auxiliary rate put back, 100 runs", calibration("gaussian", 100))
