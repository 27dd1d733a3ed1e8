from random import Random

import numpy as np

from rankd.core.base.jit import kernel
from rankd.core.events import edge_map
from rankd.core.events.edge_map import discard


@kernel
def discard_all(table, keys):
    for key in keys:
        discard(table, key)


def test_the_map_agrees_with_a_dictionary_as_it_grows_and_shrinks():
    random, table, times = Random(1), edge_map.empty_map(1), {}
    for turn in range(300):
        keys = [
            random.randrange(60) << 32 | random.randrange(60)
            for _ in range(random.randrange(60 if turn < 200 else 2))
        ]
        given = {key: turn + random.uniform(-20, 20) for key in keys}
        table = edge_map.with_room(table, len(given.keys() - times.keys()))
        edge_map.put_all(table, np.array([*given], np.int64), np.array([*given.values()]).reshape(-1, 1))
        times |= given

        listed = np.empty(len(times), np.int64)
        due = listed[: edge_map.list_older(table, float(turn), 70.0, listed)]
        assert sorted(due) == sorted(key for key, time in times.items() if turn - time >= 70)
        gone = {*due.tolist(), *keys[:3], 99}
        discard_all(table, np.array([*gone], np.int64))
        times = {key: time for key, time in times.items() if key not in gone}

        values = np.empty((len(times), 1))
        edge_map.get_all(table, np.array([*times], np.int64), values)
        assert (table.size, values.ravel().tolist()) == (len(times), [*times.values()])
        assert table.lower_bound <= min(times.values(), default=np.inf)
    assert len(table.keys) < 400


def test_a_growing_map_takes_at_most_24_bytes_an_edge():
    table = edge_map.empty_map(1)
    for first in range(0, 200_000, 2000):
        table = edge_map.with_room(table, 2000)
        edge_map.put_all(table, np.arange(first, first + 2000), np.zeros((2000, 1)))
        assert sum(array.nbytes for array in table) <= 24 * table.size
