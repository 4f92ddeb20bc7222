"""`fit` reads its input again until the error of summarising is gone."""

import json

import pytest

from streambma import OnlineBMA
from support.commands import fit_json, refusal, streambma
from support.ordered import errors, exact, feed

VIETNAM = feed("VietNamI")
FLAGS = ("--formula", VIETNAM.model["formula"], "--family", "poisson")


def assert_exact(update):
    pip, slope = errors(update, exact("VietNamI"))
    assert (update["n"], pip < 0.02, slope < 0.1) == (len(VIETNAM.frame), True, True)
    assert "approximate" not in [caveat["kind"] for caveat in update["caveats"]]


@pytest.fixture(scope="module")
def by_outcome(tmp_path_factory):
    path = tmp_path_factory.mktemp("passes") / "visits.csv"
    path.write_text(VIETNAM.ordered("outcome").to_csv(index=False) + "unusable" + ",0" * 10 + "\n")
    return path


def test_it_ends_at_the_exact_answer_and_reports_each_bad_row_once(by_outcome, tmp_path):
    with by_outcome.open() as pipe:
        result = streambma("fit", "-", *FLAGS, "--json", "--save", tmp_path / "state", stdin=pipe)
    assert_exact(update := json.loads(result.stdout))
    assert (update["rejected"], result.stderr.count("unusable"), result.stderr.count("pass 2: ")) == (1, 1, 1)
    assert_exact(OnlineBMA.load(tmp_path / "state").posterior().to_dict())


def test_one_pass_gives_the_streams_own_figures(by_outcome):
    stream = OnlineBMA(**VIETNAM.model).update(VIETNAM.ordered("outcome"), batch_size=500).posterior()
    assert max(errors(fit_json(by_outcome, *FLAGS, "--passes", 1, "--batch-size", 500), stream)) < 1e-6


def test_passes_need_no_kept_rows(by_outcome):
    update = fit_json(by_outcome, *FLAGS, "--keep-rows", 0)
    assert errors(update, exact("VietNamI"))[1] < 0.1


def test_files_read_in_parallel_or_after_a_state(tmp_path):
    frame, paths = VIETNAM.ordered("outcome"), [tmp_path / f"{part}.parquet" for part in range(3)]
    for path, rows in zip(paths, (frame[:2000], frame[2000:15_000], frame[15_000:]), strict=True):
        rows.to_parquet(path)
    assert_exact(fit_json(*paths, *FLAGS, "--jobs", 2))
    streambma("fit", paths[0], *FLAGS, "--save", tmp_path / "state")
    assert_exact(fit_json(*paths[1:], "--resume", tmp_path / "state"))


def test_a_bad_number_of_passes(by_outcome):
    assert "--passes takes auto" in refusal("fit", by_outcome, *FLAGS, "--passes", 0)
