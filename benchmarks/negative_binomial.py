"""The negative binomial in windows of 500 beside R's glm.nb, on real data in three orders."""

import common  # noqa: F401
import numpy as np

from streambma import OnlineBMA
from support.data import dataset, reference
from support.oracle import figures

SETTINGS = ({}, {"keep_rows": 600}, {"keep_rows": 0}, {"method": "online2"})

if __name__ == "__main__":
    print("the largest error in an inclusion probability and a slope (se), θ's error, the reported error")
    for name, strongest in ("washington_roads", "lnaadt"), ("rwm5yr", "age"):
        answer, data = reference("negative_binomial")[name], dataset(name)
        for settings in SETTINGS:
            for order in [], [strongest], [answer["formula"].split()[0]]:
                frame = data.sort_values(order, kind="stable")
                chosen, flat = (
                    OnlineBMA(answer["formula"], "negative-binomial", prior=prior, **settings)
                    .update(frame, batch_size=500)
                    .posterior()
                    for prior in ("bic", "flat")
                )
                pip = np.abs(np.array([*chosen.inclusion_probabilities.values()]) - answer["pip"]).max()
                slope = np.abs((figures(flat)[:, 1] - answer["estimate"]) / answer["se"])[1:].max()
                theta, reported = flat.parameters[0].mean / answer["theta"] - 1, flat.diagnostics["approximation_error"]
                print(f"{name}, {settings}, sorted by {order}: {pip:.3f}, {slope:.3f}, {theta:+.2%}, {reported:.2f}")
