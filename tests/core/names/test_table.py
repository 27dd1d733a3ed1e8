from random import Random

import numpy as np
import pytest

from rankd.core.base.arrays import NONE, Names
from rankd.core.errors import DamagedDataError
from rankd.core.names.table import NameTable


def test_the_table_agrees_with_a_dictionary_through_growth_and_removal():
    random, table, ids, most = Random(1), NameTable(Names.pack([])), {}, 0
    pool = [b"%d" % i + b"x" * random.choice([0, 0, 3, 300]) for i in range(2000)]
    for _ in range(200):
        added = random.choices(pool, k=random.randrange(200))
        for name, v in zip(added, table.add_all(Names.pack(added)).tolist(), strict=True):
            assert ids.setdefault(name, v) == v
        most = max(most, len(ids))
        removed = [ids.pop(name) for name in random.sample(sorted(ids), len(ids) // 10)]
        table.release(np.array(removed * 2, np.uint32))
        assert table.find_all(Names.pack(pool)).tolist() == [ids.get(name, NONE) for name in pool]
    assert table.slots == most
    spelled = table.all_names().strings()
    assert {name.encode(): v for v, name in enumerate(spelled) if name} == ids
    assert [table.find(name) for name in pool] == [ids.get(name, NONE) for name in pool]


def test_a_name_that_two_ids_share_is_damage():
    with pytest.raises(DamagedDataError, match="'a'"):
        NameTable(Names.pack([b"a", b"", b"", b"a"]))


@pytest.mark.parametrize("k", [0, 1, 2, 7, 300, 999])
def test_the_best_come_by_score_and_then_by_name(k):
    random = Random(k)
    names = list({"".join(random.choices("ab\0é😀", k=random.randint(1, 5))): None for _ in range(500)})
    names_by_id = NameTable(Names.pack(name.encode() for name in names)).names_by_id
    ids = np.array(random.sample(range(len(names)), 200), np.uint32)
    scores = np.array(random.choices([0.0, 1.0, 2.5], k=200))
    expected = sorted(range(200), key=lambda i: (-scores[i], names[ids[i]]))[:k]
    assert names_by_id.best(ids, scores, k).tolist() == expected
