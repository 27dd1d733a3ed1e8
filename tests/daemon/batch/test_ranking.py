import numpy as np
import pytest

from rankd.core.base.arrays import EdgeTable, Names
from rankd.core.base.rules import Settings
from rankd.daemon.batch.local.ranking import rank_edges
from tests import oracle


def test_timed_rows_are_ranked_as_events():
    sources, targets = np.array([[3, 0, 0], [0, 1, 2]], np.uint32)
    names, times = Names.pack([b"a", b"b", b"c", b"old"]), np.array([0.0, 90, 100])
    table = EdgeTable(names, sources, targets, np.empty(0), sources[:0], np.empty(0), times)
    ranked = rank_edges(table, Settings(half_life=10, ttl=50, clock="event"))
    exact = oracle.ranks(dict.fromkeys("abc", 1), {("a", "b"): 0.5, ("a", "c"): 1})
    assert dict(zip(ranked.names.strings(), ranked.ranks.tolist(), strict=True)) == pytest.approx(exact)
