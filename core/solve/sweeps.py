"""Gauss-Seidel sweeps with Anderson acceleration, block by block.

After each sweep, Anderson's method finds the combination of the last few sweeps whose changes come closest to
cancelling, and the next sweep starts from that combination of their values. Any start is a valid one, so the
history can be float32 without costing the answer a digit.
"""

import numpy as np

from rankd.core.base.intrinsics import add_in_any_order, multiply_add, prefetch
from rankd.core.base.jit import subroutine
from rankd.core.solve.direct import eliminate
from rankd.core.solve.team import SWEPT, await_count, count_one
from rankd.core.solve.workspace import EXCESS, GROUP, PRODUCTS, ROW_END, Workspace, block_rows, total

# A sweep's plain sums are not to be trusted below this share of a value. The next round goes further.
_SWEEP_PRECISION = 2.0**-43

# Keeps the combination bounded when the changes are parallel to within float32's rounding.
_RIDGE = 1e-12

_PREFETCH_PLACES = 32 * GROUP  # About one memory latency ahead.

_CARRY = np.array([1.0, 0.0])  # How much of the running sum the next group keeps, by the ROW_END bit.


@subroutine
def begin_round(work: Workspace, block: int) -> None:
    """Start the correction from 0, in the round's unit."""
    job = work.job[0]
    size, scale, strictness = np.uint64(job.size), job.scale, job.strictness
    work.board[SWEPT + block] = 0
    top, bottom = block_rows(work.job, block)
    for row in range(top, bottom):
        work.residuals[row] = work.residuals[row] / scale * work.gains[row]
        work.thresholds[row] = work.thresholds[row] / scale * strictness
    for row in range(top, bottom):
        work.values[row] = work.values[size + row] = work.steps[0, row] = 0


@subroutine
def sweep(work: Workspace, damping: float, block: int) -> None:
    """Update the block's rows in order, once every block that is `team` or more before it has been updated.

    Each group stores its row's value so far and the last one stands, which is cheaper than the branch.
    """
    job = work.job[0]
    for earlier in range(max(block - 2 * job.team + 1, 0), block - job.team + 1):
        await_count(work.board, SWEPT + earlier, job.sweeps + 1)
    sources, shares, values = work.sources, work.shares, work.values
    row, inflow, carry = block_rows(work.job, block)[0], 0.0, 0.0
    first, last = np.uint64(work.extents[block, 0]), np.uint64(work.extents[block, 1])
    prefetch_until = np.uint64(max(work.extents[block, 1] - _PREFETCH_PLACES, 0) * job.prefetch)
    one, two, three, low_bits = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(ROW_END - 1)
    for e in range(first, last, np.uint64(GROUP)):
        if e < prefetch_until:
            for ahead in range(_PREFETCH_PLACES, _PREFETCH_PLACES + GROUP):
                prefetch(values, sources[e + np.uint64(ahead)] & low_bits)
        tail = np.uint64(sources[e + three])
        a, b = values[sources[e]], values[sources[e + one]]
        c, d = values[sources[e + two]], values[tail & low_bits]
        if len(shares):
            a, b, c, d = a * shares[e], b * shares[e + one], c * shares[e + two], d * shares[e + three]
        inflow = multiply_add(inflow, carry, (a + b) + (c + d))
        values[row] = multiply_add(inflow, damping * work.gains[row], work.residuals[row])
        ended = tail // np.uint64(ROW_END)
        carry = _CARRY[ended]
        row += ended
    count_one(work.board, SWEPT + block)


@subroutine
def remember(work: Workspace, block: int) -> None:
    """Add the sweep to the history. Sums its PRODUCTS, and in EXCESS what its changes exceed their aim by."""
    job = work.job[0]
    size, newest = np.uint64(job.size), job.sweeps % job.history
    top, bottom = block_rows(work.job, block)
    values, changes, steps = work.values, work.changes[newest], work.steps[newest]
    excess = 0.0
    for row in range(top, bottom):
        step, per_gain = values[row] - values[size + row], 1 / work.gains[row]
        over = (abs(step) - _SWEEP_PRECISION * abs(values[row])) * per_gain - work.thresholds[row]
        excess = add_in_any_order(excess, 0.0 if over <= 0 else over)
        changes[row] = step * per_gain
        steps[row] += np.float32(step)
    work.sums[block, EXCESS] = excess
    for slot in range(min(job.sweeps + 1, job.history)):
        other, product = work.changes[slot], 0.0
        for row in range(top, bottom):
            product = add_in_any_order(product, np.float64(changes[row]) * np.float64(other[row]))
        work.sums[block, PRODUCTS + slot] = product


@subroutine
def choose_mixture(work: Workspace) -> None:
    """Find the weights, summing to 1, that give the remembered changes their least sum of squares."""
    job, dense, products = work.job[0], work.dense, work.products
    newest, count = job.sweeps % job.history, min(job.sweeps + 1, job.history)
    for slot in range(count):
        products[newest, slot] = products[slot, newest] = total(work.sums, job.blocks, PRODUCTS + slot)
    for i in range(count):
        for j in range(count):
            dense[i, j] = products[i, j]
        dense[i, i] *= 1 + _RIDGE
        dense[i, count] = 1
    eliminate(dense, count)
    weight = 0.0
    for slot in range(count):
        weight += dense[slot, count]
    # Going back to a sweep undoes every step since, so a step is undone by the weight of all before it.
    older = 0.0
    for age in range(count - 1, -1, -1):
        slot = (job.sweeps - age) % job.history
        work.mixture[slot] = older if np.isfinite(older) else 0.0
        older += dense[slot, count] / weight


@subroutine
def mix(work: Workspace, block: int) -> None:
    """Move the values to the chosen combination. The move is the start of the next sweep's step."""
    job = work.job[0]
    size, upcoming = np.uint64(job.size), (job.sweeps + 1) % job.history
    top, bottom = block_rows(work.job, block)
    move = work.steps[upcoming]
    for row in range(top, bottom):
        move[row] = 0
    for slot in range(min(job.sweeps + 1, job.history)):
        if slot != upcoming:
            steps, share = work.steps[slot], np.float32(work.mixture[slot])
            for row in range(top, bottom):
                move[row] -= share * steps[row]
    values, before = work.values[top:bottom], work.values[size + top : size + bottom]
    move = move[top:bottom]
    for i in range(len(values)):
        values[i] = before[i] = values[i] + move[i]
