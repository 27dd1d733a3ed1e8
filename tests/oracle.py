"""Slow, independent answers: the paper's literal merges and a direct SciPy solve. Uses nothing from rankd."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def ranks(vertex_weights, edges, damping=0.85, ignore_loops=False):
    """`{vertex: rank}` for `{vertex: weight}` and `{(source, target): weight}`."""
    index = {v: i for i, v in enumerate(vertex_weights)}
    if not index:
        return {}
    kept = [(index[u], index[v], w) for (u, v), w in edges.items() if u != v or not ignore_loops]
    rows, columns, weights = (
        (np.array(column) for column in zip(*kept, strict=True)) if kept else ([], [], [])
    )
    matrix = sp.csr_array((weights, (rows, columns)), shape=(len(index), len(index)), dtype=float)
    exact = matrix_ranks(matrix, np.array(list(vertex_weights.values()), float), damping)
    return dict(zip(index, exact.tolist(), strict=True))


def matrix_ranks(matrix, vertex_weights, damping=0.85):
    """Solves `R = W + c·AᵀR` by LU, refined so that small ranks beside huge ones are right too."""
    step = _step(matrix, damping)
    system = sp.csc_array(sp.eye_array(matrix.shape[0]) - step)
    factors = splu(system, diag_pivot_thresh=0, options={"SymmetricMode": True})
    exact = factors.solve(vertex_weights)
    return exact + factors.solve(vertex_weights - system @ exact)


def series_ranks(matrix, vertex_weights, damping=0.85):
    """The power series run to 1e-15, for graphs too large to factor."""
    step, term, total = _step(matrix, damping), vertex_weights, vertex_weights.copy()
    while np.any(term > 1e-15 * total):
        term = step @ term
        total += term
    return total


def _step(matrix, damping):
    out_weight = np.asarray(matrix.sum(axis=1)).ravel()
    scale = np.divide(damping, out_weight, out=np.zeros(len(out_weight)), where=out_weight > 0)
    return sp.csr_array((sp.diags_array(scale) @ matrix).T)


def partition(vertices, edges):
    """`{(members, kind, level)}`, merging one head at a time from the lowest level up, as the paper does."""
    graph = nx.DiGraph((u, v) for u, v in edges if u != v)
    graph.add_nodes_from(vertices)
    kinds = {frozenset(s): "scc" if len(s) > 1 else "cac" for s in nx.strongly_connected_components(graph)}
    while True:
        owner = {v: members for members in kinds for v in members}
        dag = nx.DiGraph((owner[u], owner[v]) for u, v in graph.edges if owner[u] is not owner[v])
        dag.add_nodes_from(kinds)
        level = {}
        for members in reversed(list(nx.topological_sort(dag))):
            level[members] = max((level[below] + 1 for below in dag[members]), default=0)
        for head in sorted((members for members in kinds if len(members) == 1), key=level.get):
            next_down = [below for below in dag[head] if level[below] == level[head] - 1]
            if next_down and all(kinds[below] == "cac" for below in next_down):
                for members in (head, *next_down):
                    del kinds[members]
                kinds[head.union(*next_down)] = "cac"
                break
        else:
            return {(members, kind, level[members]) for members, kind in kinds.items()}
