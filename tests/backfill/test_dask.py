"""`--scheduler`, on a real Dask cluster."""

import sys
from contextlib import closing

import pytest
from distributed import Client

from streambma import InputError, OnlineBMA
from streambma.config.model import ModelSpec
from streambma.files import open_source
from streambma.files.parallel import feed_in_parallel
from streambma.pools import open_pool
from streambma.stream.session import Session
from support.backfill import IN_PROCESS, DaskCluster
from support.commands import fit_json, refusal
from support.oracle import simulate
from support.ordered import errors

pytestmark = pytest.mark.slow
FRAME, FORMULA = simulate("binomial", 24_000), "y ~ x0 + x1 + x2 + g"


def test_the_result_is_the_same_for_any_number_of_workers_and_when_one_is_killed(tmp_path, small_pieces, monkeypatch):
    (path := tmp_path / "rows.csv").write_text(FRAME.to_csv(index=False) + "1,2\n")
    spec = ModelSpec(formula=FORMULA, family="binomial", open_factors=("g",), keep_rows=1000)

    def read(pool, on_progress=bool):
        rejected = []
        done = feed_in_parallel(
            Session(spec), [open_source(path)], 500, pool, lambda *row: rejected.append(row), on_progress
        )
        return done.dump(), rejected

    alone = read(IN_PROCESS)
    assert [place for place, _ in alone[1]] == [f"{path}, line 24002"]
    with closing(DaskCluster(tmp_path)) as cluster:
        cluster.add_workers(2)
        with open_pool(None, cluster.address, print) as pool:
            assert read(pool) == alone
            # After the first piece, the worker holds some results and is at work on others.
            assert read(pool, lambda _: cluster.workers[0].kill()) == alone
            assert cluster.workers[0].wait() == -9
            assert read(pool) == alone

            with monkeypatch.context() as patch, pytest.raises(InputError, match=r"but this command has 0\.0"):
                patch.setattr("importlib.metadata.version", lambda _: "0.0")
                read(pool)

        # The workers have another current folder.
        flags = "--formula", FORMULA, "--family", "binomial", "--scheduler", cluster.address
        update = fit_json(f"{tmp_path.name}/rows.csv", *flags, cwd=tmp_path.parent)
        exact = OnlineBMA(FORMULA, "binomial", method="offline").update(FRAME).posterior().to_dict()
        assert (update["n"], update["rejected"], max(errors(update, exact)) < 0.02) == (24_000, 1, True)

        with Client(cluster.address, set_as_default=False) as client:
            client.run(exec, "import sys; sys.modules['streambma.pools.base'] = None")
        with pytest.raises(InputError, match="lacks a package"), open_pool(None, cluster.address, print) as pool:
            read(pool)

        with pytest.raises(InputError, match="has gone"), open_pool(None, cluster.address, print) as pool:
            cluster.scheduler.kill()
            read(pool)


def test_refusals(tmp_path, monkeypatch):
    FRAME[:100].to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "fit", path, "--formula", FORMULA, "--scheduler", "tcp://127.0.0.1:port"
    assert "cannot reach a Dask scheduler at tcp://127.0.0.1:port" in refusal(*flags)
    assert "cannot be used together" in refusal(*flags, "--jobs", 2)
    assert "--scheduler cannot be used: with forgetting" in refusal(*flags, "--set", "forgetting=0.9")
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "streambma.pools.cluster", raising=False)
    with pytest.raises(InputError, match=r"install streambma\[dask\]"):
        open_pool(None, "tcp://127.0.0.1:port", print)
