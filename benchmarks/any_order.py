"""One pass in windows that grow, beside `offline`, on real data in four orders, for five seeds.

Usage: python benchmarks/any_order.py [FEED ...] [SETTING=VALUE ...] [ROWS IN A WINDOW]
"""

import sys

import common  # noqa: F401
import numpy as np

from streambma import OnlineBMA
from streambma.cli.options import model_settings
from support.ordered import FEEDS, ORDERS, errors, exact, feed


def run(name, order, seed, settings, rows):
    model = OnlineBMA(**feed(name).model, seed=seed, **settings).update(
        feed(name).ordered(order, seed), batch_size=rows
    )
    posterior = model.posterior()
    flagged = any(caveat.kind == "approximate" for caveat in posterior.caveats)
    return *errors(posterior, exact(name)), posterior.diagnostics["approximation_error"], flagged


if __name__ == "__main__":
    settings = model_settings([word for word in sys.argv[1:] if "=" in word], {})
    rows = next((int(word) for word in sys.argv[1:] if word.isdecimal()), "auto")
    print("data, order: the largest error in an inclusion probability and a likely slope; reported error; caveats")
    for name in [word for word in sys.argv[1:] if word in FEEDS] or FEEDS:
        for order in ORDERS:
            pip, slope, reported, flagged = np.transpose([run(name, order, seed, settings, rows) for seed in range(5)])
            missed = int(((slope > 0.5) & (flagged == 0)).sum())
            print(
                f"{name}, {order}: {pip.max():.3f}, {slope.max():.3f}; {reported.min():.3f} to {reported.max():.3f}, "
                f"which covers {(slope <= reported).sum()} of 5; "
                f"{flagged.sum():.0f} of 5 have the caveat, and {missed} beyond 0.5 sd lack it",
                flush=True,
            )
