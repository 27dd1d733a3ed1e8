"""Turns edits into changes of residual. No rank moves here, so those upstream stay bit for bit.

An edit changes the share of every edge in its row. So a row is *opened* at its first edit, which freezes the
shares that its targets hold, and *closed* at the end of the batch, which sends them the difference once.
"""

from typing import Any

from rankd.core.base.rules import EPSILON
from rankd.core.live.compiled import inlined, subroutine
from rankd.core.live.edges import OUT, Edges, span, weight_at
from rankd.core.live.ranks import (
    LENT_SHARE,
    UNKNOWN,
    Ranks,
    charge_rounding,
    drift_allowance,
    enqueue,
    lent_by,
    may_round,
    note_change,
    note_touch,
    shares_of,
    sum_out_weight,
)

# A share's error, in last places: half of one each for a sum, a quotient and two products.
_SHARE_ROUNDINGS = 2


@inlined
def open_row(ranks: Ranks, u: int) -> int:
    """The place of `u` among the open rows. While it is there, `u` lends none of its budget."""
    vertex, ledger = ranks.vertex[u], ranks.ledger[0]
    if vertex.opened == 0:
        row = ranks.open_rows[ledger.opened]
        row.rank, row.budget = shares_of(ranks, u)
        vertex.budget += lent_by(ranks, u)
        ranks.open_vertices[ledger.opened] = u
        ledger.opened += 1
        vertex.opened = ledger.opened
    return int(vertex.opened - 1)


@inlined
def _send(ranks: Ranks, v: int, rank: float, budget: float) -> float:
    """Returns the magnitude to charge for rounding. A budget that cancels stops at its true least."""
    ranks.cell[v].residual += rank
    ranks.vertex[v].budget = max(ranks.vertex[v].budget + budget, (1 - LENT_SHARE) * ranks.weight[v])
    enqueue(ranks, v)
    note_touch(ranks, v)
    budgets = abs(budget) + abs(ranks.vertex[v].budget)
    return float(abs(rank) + abs(ranks.cell[v].residual) + ranks.ledger[0].threshold * budgets)


@subroutine
def _send_to_row(edges: Edges, ranks: Ranks, u: int, frozen: Any, rank: float, budget: float) -> None:
    """Move the targets of `u` from the `frozen` shares to new ones."""
    ledger, total, largest = ranks.ledger[0], 0.0, 0.0
    more_rank, more_budget = rank - frozen.rank, budget - frozen.budget
    inexact = _SHARE_ROUNDINGS * (rank + frozen.rank)
    if edges.loop[u] > 0 and ledger.loops_count:
        weight = edges.loop[u]
        total = largest = _send(ranks, u, more_rank * weight, more_budget * weight) + inexact * weight
    for e in span(edges, OUT, u):
        weight = weight_at(edges, e)
        magnitude = _send(ranks, edges.ends[e], more_rank * weight, more_budget * weight) + inexact * weight
        total, largest = total + magnitude, max(largest, magnitude)
    charge_rounding(ranks, largest if ledger.threshold else total)
    ledger.scanned += edges.row[OUT, u].degree
    frozen.rank, frozen.budget = rank, budget


@inlined
def follow_weight(edges: Edges, ranks: Ranks, u: int, v: int, old: float, new: float) -> None:
    """Follow the weight of `u → v` from `old` to `new`, where 0 is no edge, before `edges` shows it."""
    ledger, vertex, row = ranks.ledger[0], ranks.vertex[u], ranks.open_rows[open_row(ranks, u)]
    ledger.heaviest_edge = max(ledger.heaviest_edge, new)
    if ledger.drift == UNKNOWN or (u == v and not ledger.loops_count):
        return
    if row.budget * new > ranks.weight[u] or row.rank * new > 2 * vertex.rank:
        # At the frozen share this edge would carry more than `u` has, only for that to cancel on closing.
        _send_to_row(edges, ranks, u, row, 0.0, 0.0)
    magnitude = _send(ranks, v, row.rank * (new - old), row.budget * (new - old))
    charge_rounding(ranks, magnitude + _SHARE_ROUNDINGS * row.rank * old)
    vertex.out_weight += new - old
    if u == v:
        vertex.looped = new > 0
    if len(edges.weights):
        ranks.rounded[u] |= may_round(new) or may_round(vertex.out_weight)


@subroutine
def close_rows(edges: Edges, ranks: Ranks) -> None:
    """Bring the targets of every open row up to its present shares. `open_vertices` keeps the list."""
    ledger = ranks.ledger[0]
    for i in range(ledger.opened):
        u, row = ranks.open_vertices[i], ranks.open_rows[i]
        vertex, degree = ranks.vertex[u], edges.row[OUT, u].degree
        vertex.opened = 0
        if ledger.drift == UNKNOWN:
            continue
        # One edge more or less at a huge hub moves no other target noticeably. That goes to the drift, if its
        # part of the rebuild that the drift leads to costs less than reading the row.
        rank, budget = shares_of(ranks, u)
        shift = abs(rank - row.rank) + ledger.threshold * abs(budget - row.budget)
        shift += EPSILON * _SHARE_ROUNDINGS * (rank + row.rank)
        shift *= ledger.heaviest_edge if ledger.threshold else vertex.out_weight
        affordable = drift_allowance(ranks) * degree / (ledger.edges + ledger.vertices + 1)
        if shift <= affordable and not ranks.rounded[u]:
            ledger.drift += shift
        else:
            sum_out_weight(edges, ranks, u)
            rank, budget = shares_of(ranks, u)
            _send_to_row(edges, ranks, u, row, rank, budget)
        charge_rounding(ranks, _send(ranks, u, 0.0, -lent_by(ranks, u)))


@subroutine
def set_vertex_weight(ranks: Ranks, v: int, weight: float) -> None:
    """Set the weight of a vertex that is alive."""
    ledger, change = ranks.ledger[0], weight - ranks.weight[v]
    if ranks.vertex[v].out_weight > 0:
        open_row(ranks, v)
    ledger.weightless += int(weight == 0) - int(ranks.weight[v] == 0)
    if weight > 0:
        ledger.lightest_vertex = min(ledger.lightest_vertex, weight)
    ledger.total_weight += change
    ledger.weight_drift += EPSILON * (abs(change) + abs(ledger.total_weight))
    ranks.weight[v] = weight
    charge_rounding(ranks, _send(ranks, v, change, change))
    note_change(ranks, v)


@subroutine
def set_alive(ranks: Ranks, v: int, alive: bool) -> None:
    """Bring a vertex without edges to life at the default weight, or end it."""
    ledger, vertex = ranks.ledger[0], ranks.vertex[v]
    set_vertex_weight(ranks, v, ledger.default_weight if alive else 0.0)
    step = 1 if alive else -1
    ledger.vertices += step
    ledger.weightless += step  # Each vertex comes and goes at weight 0.
    vertex.alive, vertex.rank, vertex.out_weight = alive, 0.0, 0.0
    vertex.budget = ranks.cell[v].residual = ranks.weight[v]
