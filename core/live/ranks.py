"""The state of the ranks: each vertex's rank, its residual, and the limit that the residual is held under.

With every vertex weight positive, the limit is the tolerance times the vertex's *slack*,
`b = W - g + c·Aᵀg`, where a vertex with out-edges lends `g = W/2` along them. As `(I - c·Aᵀ)⁻¹ b = R - g`,
residuals within these limits keep every rank within the tolerance, just as limits of `tolerance·W` would. But
the slack lies where residual collects, at the vertices with many in-edges, so they are pushed less often.

With a weight of 0 anywhere, the promise is on the summed error, and every vertex has the same limit, the
`floor`.

The residuals are running sums. `drift` bounds how far any of them is from the truth, a share of every limit
is held back to cover it, and they are rebuilt from the edges when it outgrows that.
"""

from typing import NamedTuple

import numpy as np

from rankd.core.base.arrays import Flags, Floats, Ids, Records
from rankd.core.base.jit import kernel
from rankd.core.base.rules import EPSILON, ROUNDING_ALLOWANCE, Settings
from rankd.core.live.compiled import inlined, subroutine
from rankd.core.live.edges import IN, OUT, Edges, span, weight_at
from rankd.core.solve.residual import two_sum

LENT_SHARE = 0.5
DRIFT_SHARE = 1 / 32
# The floor is set this far under what the promise allows, and set anew only when it is over that or this much
# further under. The graph must double or its weight change twofold in between.
FLOOR_HEADROOM = 2.0
_TOTAL_PRECISION = 1e-6  # Of the running total of the vertex weights.

ABOVE_ALL_LEVELS = 1 << 40  # Whose turn it is before the push has begun.
UNKNOWN = np.inf  # The drift of residuals that nobody keeps up, because they are about to be rebuilt.
QUEUED = np.inf  # The limit of a vertex on a work list: no residual passes it, so the vertex is listed once.

# Apart from the rest of a vertex, because a push reads nothing else at the far end of an edge.
RESIDUAL = np.dtype([("value", "f8"), ("limit", "f8")], align=True)
VERTEX = np.dtype(
    [
        ("rank", "f8"),
        ("slack", "f8"),
        ("out_weight", "f8"),  # With the loop, if that counts.
        ("opened", "u4"),  # One more than its place among the open rows, or 0.
        ("alive", "?"),
        ("looped", "?"),  # Has a loop that counts.
        ("changed", "?"),
        ("touched", "?"),
    ],
    align=True,
)
# A row that is being edited, and the rank and slack that its targets hold of it, per unit of edge weight.
OPEN_ROW = np.dtype([("rank", "f8"), ("slack", "f8")], align=True)
STATE = np.dtype(
    [(name, "f8") for name in ("damping", "tolerance", "default_weight", "threshold", "floor")]
    + [(name, "f8") for name in ("drift", "new_drift", "weight_drift")]  # Earlier batches', this one's, ΣW's.
    # The first is a lower bound and the last an upper one; both are exact after a rebuild.
    + [(name, "f8") for name in ("lightest_vertex", "total_weight", "heaviest_edge")]
    + [(name, "i8") for name in ("loops_count", "slots", "vertices", "edges", "weightless")]
    + [(name, "i8") for name in ("queued", "deferred", "level", "opened", "changed", "touched")]
    + [(name, "i8") for name in ("scanned", "rechecks")]
)


class Ranks(NamedTuple):
    """The ranks of a live graph. The lists, empty between batches, have their lengths in `state[0]`."""

    residual: Records
    vertex: Records
    weight: Floats
    rounded: Flags  # Whether the out-weight may be inexact. A sum of whole numbers under 2⁵² is not.
    state: Records
    queue: Ids  # Row 0: the vertices whose residual may be over its limit. Row 1 is scratch.
    deferred: Ids  # Queued vertices (row 0) whose level (row 1) has not had its turn.
    changed: Ids
    touched: Ids  # The vertices whose residual an edit has changed.
    open_vertices: Ids
    open_rows: Records


def allocate(capacity: int, settings: Settings) -> Ranks:
    state = np.zeros(1, STATE)
    state["damping"], state["tolerance"] = settings.damping, settings.tolerance
    state["default_weight"], state["loops_count"] = settings.default_weight, not settings.ignore_loops
    return _with_state(capacity, state)


def enlarged(ranks: Ranks, capacity: int) -> Ranks:
    """The same state with room for `capacity` vertices. Only between batches."""
    new, kept = _with_state(capacity, ranks.state), len(ranks.residual)
    new.residual[:kept], new.vertex[:kept] = ranks.residual, ranks.vertex
    new.weight[:kept], new.rounded[:kept] = ranks.weight, ranks.rounded
    return new


def _with_state(n: int, state: Records) -> Ranks:
    return Ranks(
        residual=np.zeros(n, RESIDUAL),
        vertex=np.zeros(n, VERTEX),
        weight=np.zeros(n),
        rounded=np.zeros(n, np.bool_),
        state=state,
        queue=np.empty((2, n + 1), np.uint32),  # A push writes one past the end rather than branch.
        deferred=np.empty((2, n), np.uint32),
        changed=np.empty(n, np.uint32),
        touched=np.empty(n, np.uint32),
        open_vertices=np.empty(n, np.uint32),
        open_rows=np.empty(n, OPEN_ROW),
    )


@inlined
def limit_of(ranks: Ranks, v: int) -> float:
    state, vertex = ranks.state[0], ranks.vertex[v]
    return float(state.threshold * vertex.slack + state.floor + ROUNDING_ALLOWANCE / 2 * vertex.rank)


@inlined
def lent_by(ranks: Ranks, u: int) -> float:
    return float(LENT_SHARE * ranks.weight[u] if ranks.vertex[u].out_weight > 0 else 0.0)


@inlined
def enqueue(ranks: Ranks, v: int) -> None:
    if ranks.residual[v].limit != QUEUED:
        ranks.residual[v].limit = QUEUED
        ranks.queue[0, ranks.state[0].queued] = v
        ranks.state[0].queued += 1


@inlined
def note_change(ranks: Ranks, v: int) -> None:
    if not ranks.vertex[v].changed:
        ranks.vertex[v].changed = True
        ranks.changed[ranks.state[0].changed] = v
        ranks.state[0].changed += 1


@inlined
def note_touch(ranks: Ranks, v: int) -> None:
    if not ranks.vertex[v].touched:
        ranks.vertex[v].touched = True
        ranks.touched[ranks.state[0].touched] = v
        ranks.state[0].touched += 1


@inlined
def add_exactly(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of a compensated sum, whose value is `total + lost`."""
    total, error = two_sum(total, term)
    return total, lost + error


@inlined
def may_round(weight: float) -> bool:
    return bool(weight != np.floor(weight) or weight > 2.0**52)


@subroutine
def sum_out_weight(edges: Edges, ranks: Ranks, u: int) -> None:
    total, lost = edges.loop[u] * ranks.state[0].loops_count, 0.0
    ranks.vertex[u].looped = total > 0
    if len(edges.weights):
        rounded = may_round(total)
        for e in span(edges, OUT, u):
            total, lost = add_exactly(total, lost, edges.weights[e])
            rounded |= may_round(edges.weights[e])
        ranks.rounded[u] = rounded or may_round(total)
    else:
        total += edges.row[OUT, u].degree
    ranks.vertex[u].out_weight = total + lost


@inlined
def _allowed_floor(ranks: Ranks) -> float:
    """The floor at which the summed error, at most `Σ|r| / (1 - c)`, is `tolerance·ΣW`."""
    state = ranks.state[0]
    total = state.total_weight - state.weight_drift
    return float(state.tolerance * (1 - state.damping) * total / max(state.vertices, 1))


@subroutine
def drift_limit(ranks: Ranks) -> float:
    state = ranks.state[0]
    if state.weightless:
        return float(DRIFT_SHARE * _allowed_floor(ranks) * state.vertices)
    return float(DRIFT_SHARE * state.tolerance * (1 - LENT_SHARE) * state.lightest_vertex)


@subroutine
def needs_rebuild(ranks: Ranks) -> bool:
    """Whether the residuals and limits no longer prove the promise, or the floor is needlessly low."""
    state = ranks.state[0]
    if state.drift == UNKNOWN or state.drift > drift_limit(ranks):
        return True
    if (state.threshold == 0) != (state.weightless > 0):
        return True
    if state.weight_drift > _TOTAL_PRECISION * state.total_weight:
        return True
    highest = (1 - DRIFT_SHARE) * _allowed_floor(ranks)
    return bool(state.weightless and not highest / FLOOR_HEADROOM**2 <= state.floor <= highest)


@kernel
def rebuild_totals(edges: Edges, ranks: Ranks) -> None:
    """Recount every running sum and bound but the residuals and slacks, and set the floor."""
    state = ranks.state[0]
    state.vertices = state.edges = state.weightless = 0
    state.lightest_vertex, state.heaviest_edge, total, lost = np.inf, 1.0, 0.0, 0.0
    for u in range(state.slots):
        sum_out_weight(edges, ranks, u)
        if ranks.vertex[u].alive:
            state.vertices += 1
            state.edges += edges.row[OUT, u].degree + (edges.loop[u] > 0)
            state.weightless += ranks.weight[u] == 0
            state.lightest_vertex = min(state.lightest_vertex, ranks.weight[u])
            total, lost = add_exactly(total, lost, ranks.weight[u])
        if len(edges.weights):
            state.heaviest_edge = max(state.heaviest_edge, edges.loop[u])
            for e in span(edges, OUT, u):
                state.heaviest_edge = max(state.heaviest_edge, edges.weights[e])
    state.total_weight, state.weight_drift = total + lost, 0.0
    state.threshold = 0.0 if state.weightless else (1 - DRIFT_SHARE) * state.tolerance
    state.floor = _allowed_floor(ranks) / FLOOR_HEADROOM if state.weightless else 0.0


@kernel
def rebuild_residuals(edges: Edges, ranks: Ranks, vertices: Ids, sent: Floats) -> None:
    """Recompute the residuals, slacks and limits of `vertices` from their in-edges; empty the work lists.

    `vertices` must include all that are listed. With all ids, pass `sent`, two floats a vertex, as scratch:
    it saves two divisions and a cache miss an edge. Otherwise pass an empty array.
    """
    state = ranks.state[0]
    for u in range(len(sent) // 2):
        sent[2 * u], sent[2 * u + 1] = shares_of(ranks, u)
    for v in vertices:
        vertex = ranks.vertex[v]
        residual, lost = add_exactly(ranks.weight[v], 0.0, -vertex.rank)
        slack = ranks.weight[v] - lent_by(ranks, v)
        if vertex.looped:
            rank_share, slack_share = shares_of(ranks, v)
            residual, lost = add_exactly(residual, lost, rank_share * edges.loop[v])
            slack += slack_share * edges.loop[v]
        for e in span(edges, IN, v):
            u = edges.ends[e]
            rank_share, slack_share = (sent[2 * u], sent[2 * u + 1]) if len(sent) else shares_of(ranks, u)
            residual, lost = add_exactly(residual, lost, rank_share * weight_at(edges, e))
            slack += slack_share * weight_at(edges, e)
        vertex.slack = slack
        ranks.residual[v].value, ranks.residual[v].limit = residual + lost, limit_of(ranks, v)
        state.scanned += edges.row[IN, v].degree
    state.queued = state.deferred = 0


@inlined
def shares_of(ranks: Ranks, u: int) -> tuple[float, float]:
    """The rank and the slack that `u` sends along an edge, per unit of its weight."""
    out_weight = ranks.vertex[u].out_weight
    scale = ranks.state[0].damping / out_weight if out_weight > 0 else 0.0
    return scale * ranks.vertex[u].rank, scale * LENT_SHARE * ranks.weight[u]


@inlined
def charge_rounding(ranks: Ranks, magnitude: float) -> None:
    """Add to the drift the rounding errors of operations whose results sum to `magnitude`."""
    ranks.state[0].new_drift += EPSILON * magnitude
