"""What every pool offers: results in the order of their tasks, whichever process finishes first."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import metadata
from typing import Any, Protocol, TypeVar

from streambma.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")


class Future(Protocol):
    def result(self) -> Any: ...


@dataclass(frozen=True)
class Pool:
    """`submit` starts a call in another process. At most `backlog` tasks wait or run, which bounds the memory.

    A task may run twice, since a cluster repeats those of a worker that it has lost. So it must change nothing.
    """

    submit: Callable[..., Future]
    backlog: int

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        waiting, release = deque[Future](), metadata.version("streambma")
        for task in tasks:
            # As bytes, the task is not opened by another release, which might misread it.
            waiting.append(self.submit(_run, release, pickle.dumps((function, task))))
            if len(waiting) >= self.backlog:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _run(release: str, call: bytes) -> object:
    if (own := metadata.version("streambma")) != release:
        raise InputError(f"a Dask worker has streambma {own}, but this command has {release}; install the same on all")
    function, task = pickle.loads(call)
    return function(task)
