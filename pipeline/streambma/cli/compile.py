"""`streambma compile`."""

from streambma.cli.output import progress, say


def compile_kernels() -> None:
    """Compile every kernel now, so that no later command waits for that. They suit this kind of processor only."""
    from streambma.cli.warm_up import warm_up_jobs

    jobs = warm_up_jobs()
    with progress("compiling") as advance:
        for done, job in enumerate(jobs, 1):
            job()
            advance(done / len(jobs))
    say("the kernels are compiled")
