"""The smc method in a real worker."""

import numpy as np
import pytest

from streambma import OnlineBMA
from support.oracle import simulate

pytestmark = pytest.mark.kafka


def test_a_killed_worker_resumes_to_the_same_particles(pipeline):
    frame = simulate("binomial", 1500).assign(site=lambda rows: rows.index // 200)
    model = {"formula": "y ~ s(x0, k=5) + x2 + (1 | site)", "family": "binomial", "particles": 200, "warmup_rows": 200}
    kafka = {"format": "json", "output_format": "json", "checkpoint_interval": 0.1}
    pipeline.configure(model, kafka, window={"rows": 250})
    pipeline.produce(frame[:850].to_dict("records"))
    worker = pipeline.start_worker()
    pipeline.wait_for_rows(850)
    worker.kill()
    pipeline.produce(frame[850:].to_dict("records"))
    pipeline.start_worker()
    final = pipeline.wait_for_rows(1500)
    expected = OnlineBMA(**model).update(frame, batch_size=250).posterior().to_dict()
    # Other particles would move these by Monte Carlo error, some 1e-2.
    for key in ("coefficients", "smooths", "variance_components", "group_effects"):
        for figure in ("mean", "lower", "upper"):
            ours, theirs = ([row[figure] for row in update[key]] for update in (final, expected))
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
    assert final["diagnostics"] == pytest.approx(expected["diagnostics"])
