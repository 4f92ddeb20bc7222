"""`streambma merge`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streambma.cli.finish import check_targets
from streambma.cli.output import say
from streambma.errors import InputError


def merge(
    states: Annotated[list[Path], Argument(metavar="STATE...", help="State files; the first gives the settings.")],
    output: Annotated[Path, Option("--output", "-o", metavar="STATE", help="Write the merged state here.")],
) -> None:
    """Combine states that learned from different rows into the state of all those rows."""
    from hashlib import sha256

    from streambma.stream.session import Session

    check_targets(output, None)
    total: Session | None = None
    seen: dict[bytes, Path] = {}
    for state in states:
        session = Session.load(state)
        digest = sha256(state.read_bytes()).digest()
        if digest in seen:
            say(f"warning: {state} is the same as {seen[digest]}, so its rows count twice")
        seen[digest] = state
        if total is None:
            total = session
            continue
        try:
            total.merge(session)
        except InputError as error:
            reason = str(error).removeprefix("cannot merge the other model: ")
            raise InputError(f"cannot merge {state} into {states[0]}: {reason}") from error
    assert total is not None
    total.save(output)
    say(f"{output}: {total.totals[0]:,} rows from {len(states)} state{'s' * (len(states) > 1)}")
