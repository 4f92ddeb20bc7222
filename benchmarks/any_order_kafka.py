"""The real data of any_order.py through a worker on Apache Kafka, and through `fit` with its default passes."""

import tempfile
from contextlib import closing
from pathlib import Path

import common  # noqa: F401

from support.broker import LocalKafka
from support.commands import fit_json
from support.ordered import FEEDS, ORDERS, errors, exact, feed, on_four_partitions
from support.pipeline import Pipeline

if __name__ == "__main__":
    print("the largest error in an inclusion probability and a likely slope, and the reported error")
    with LocalKafka() as kafka, tempfile.TemporaryDirectory() as folder:
        for name in FEEDS:
            updates, model = {}, feed(name).model
            with closing(Pipeline(kafka.address, Path(folder))) as pipeline:
                updates["four partitions"] = on_four_partitions(pipeline, name)
            for order in ORDERS:
                feed(name).ordered(order).to_parquet(path := Path(folder, "rows.parquet"), index=False)
                updates[f"fit, {order}"] = fit_json(
                    path, "--formula", model["formula"], "--family", model["family"], "--batch-size", 500
                )
            for way, update in updates.items():
                figures = (*errors(update, exact(name)), update["diagnostics"]["approximation_error"])
                print(f"{name}, {way}: " + ", ".join(f"{figure:.3f}" for figure in figures), flush=True)
