"""The search from both ends that tells whether a component still hangs together."""

from rankd.core.live.compiled import subroutine
from rankd.core.live.edges import IN, OUT, Edges, span
from rankd.core.live.pieces import Pieces, new_stamp, over_budget


@subroutine
def separate(edges: Edges, pieces: Pieces, source: int, target: int) -> tuple[int, int]:
    """Look for a path from `source` to `target`, two vertices of one component, within that component.

    In a CAC the path may take edges either way. With a path, or past the budget, the count returned is 0.
    Otherwise one end has run out, and `found[side, :count]` is all that it reaches: `source` for OUT, and
    `target`, backwards, for IN. The end that would have read fewer edges goes next, so the cost is about
    twice the edges of the smaller side and a hub is not read for the sake of a leaf.
    """
    label, found, row = pieces.label, pieces.found, edges.row
    component = label[source].component
    both_ways = not pieces.group[component].cyclic
    forward_mark, backward_mark = new_stamp(pieces), new_stamp(pieces)
    label[source].mark, label[target].mark = forward_mark, backward_mark
    found[OUT, 0], found[IN, 0] = source, target

    # `side` is the end whose turn it is; the other one waits in the `idle_` variables.
    side, done, count, cost = OUT, 0, 1, 0
    idle_done, idle_count, idle_cost = 0, 1, 0
    while done < count and not over_budget(pieces):
        v, idle_v = found[side, done], found[1 - side, idle_done]
        step = row[side, v].degree + both_ways * row[1 - side, v].degree + 1
        idle_step = row[1 - side, idle_v].degree + both_ways * row[side, idle_v].degree + 1
        if cost + step > idle_cost + idle_step:
            side, v, step = 1 - side, idle_v, idle_step
            done, count, cost, idle_done, idle_count, idle_cost = (
                idle_done, idle_count, idle_cost, done, count, cost
            )  # fmt: skip
        done += 1
        cost += step
        pieces.tally[0].work += step
        mine, theirs = (forward_mark, backward_mark) if side == OUT else (backward_mark, forward_mark)
        for way in range(1 + both_ways):
            for e in span(edges, side ^ way, v):
                w = edges.ends[e]
                if label[w].mark == theirs:
                    return side, 0
                if label[w].mark != mine and label[w].component == component:
                    label[w].mark = mine
                    found[side, count] = w
                    count += 1
    return side, count if done == count else 0
