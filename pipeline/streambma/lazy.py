"""Results that are worked out when first needed, and then kept."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, TypeVar

Given = TypeVar("Given")
Made = TypeVar("Made")

if TYPE_CHECKING:
    lazy = cached_property
else:

    class lazy(cached_property):
        """`cached_property` without Python 3.11's lock, for the dozens that each window reads once."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.func(instance)
            object.__setattr__(instance, self.attrname, value)
            return value


def remembering(same: Callable[[Any, Any], bool]) -> Callable[[Callable[[Given], Made]], Callable[[Given], Made]]:
    """Keep a function's last result, for an argument that cannot be hashed, or only slowly."""

    def decorate(function: Callable[[Given], Made]) -> Callable[[Given], Made]:
        last: tuple[Given, Made] | None = None

        @wraps(function)
        def remembered(given: Given) -> Made:
            nonlocal last
            # Another thread may replace `last` meanwhile.
            if not ((known := last) and same(known[0], given)):
                last = known = given, function(given)
            return known[1]

        return remembered

    return decorate
