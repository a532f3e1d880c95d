import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from raysampler.numerics.threads import share


def count_visits(blocks, threads, pause=0.0):
    visits = np.zeros(blocks, int)

    def visit(first, stop):
        time.sleep(pause * bool(first))
        visits[first:stop] += 1

    share(visit, range(blocks), threads, ())
    return visits.tolist()


@pytest.mark.parametrize("blocks, threads", [(0, 2), (1, 4), (3, 8), (17, 3)])
def test_every_block_is_visited_once(blocks, threads):
    assert count_visits(blocks, threads) == [1] * blocks


def test_slow_helpers_are_waited_for_by_several_callers_at_once():
    with ThreadPoolExecutor(3) as callers:
        assert list(callers.map(lambda _: count_visits(6, 3, pause=0.05), range(6))) == [[1] * 6] * 6


def test_a_helpers_error_reaches_the_caller_and_leaves_it_usable():
    with pytest.raises(ZeroDivisionError):
        share(lambda first, stop: 1 / (first - 1), range(2), 2, ())
    assert count_visits(2, 2) == [1, 1]
