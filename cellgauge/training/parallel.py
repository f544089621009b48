"""How training hands out its independent parts. The numbers do not depend on where the parts run."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

Mapper = Callable[..., Iterable[Any]]
"""The built-in `map`, or a parallel one. Its function and arguments must survive pickling."""


@contextmanager
def reproducible(mapper: Mapper) -> Iterator[Mapper]:
    """Keep the numerical libraries to one thread, here and in each part: sums round differently on several."""
    import torch
    from threadpoolctl import threadpool_limits

    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            yield lambda function, *columns: mapper(partial(_on_one_thread, function), *columns)
    finally:
        torch.set_num_threads(threads)


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """The limits are left in place, because other parts may be running in the same process."""
    import torch
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    torch.set_num_threads(1)
    return function(*arguments)
