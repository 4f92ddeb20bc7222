"""The `streambma` command."""

import ctypes
import io
import os
import sys

import typer

from streambma.cli import (
    analyse,
    backtest,
    compile,
    dashboard,
    delete,
    demo,
    deploy,
    export,
    fit,
    init,
    merge,
    notify,
    output,
    predict,
    rank,
    redrive,
    replay,
    report,
    run,
    send,
    serve,
    status,
    tail,
)
from streambma.errors import BrokerError, InputError

app = typer.Typer(
    help="Online Bayesian model averaging: what drives an outcome, how sure that is, and when it changes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    init.init,
    run.run,
    send.send,
    tail.tail,
    status.status,
    notify.notify,
    dashboard.dashboard,
    serve.serve,
    replay.replay,
    redrive.redrive,
    export.export,
    deploy.deploy,
    delete.delete,
    backtest.backtest,
    fit.fit,
    analyse.analyse,
    merge.merge,
    predict.predict,
    rank.rank,
    report.report,
):
    app.command()(command)
app.command("compile")(compile.compile_kernels)


def main() -> None:
    """Exits 2 on bad usage or input, and 1 when Kafka fails."""
    # The matrices are small: BLAS threads would cost more than they save, and crowd out other workers.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _reuse_freed_memory()
    output.announce_compiling()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="streambma")
    except (InputError, BrokerError) as error:
        sys.exit(output.report(error))


def _reuse_freed_memory() -> None:
    """glibc, like Arrow's own allocator, gives each large array back to the system. Fresh pages are slow."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        mallopt(trim_threshold, 64 << 20)
        mallopt(mmap_threshold, 32 << 20)
