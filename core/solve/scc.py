"""Solving SCCs in rounds: measure the true residual, solve for the correction that cancels it, and repeat.

Only the measurement ends a solve, so neither the acceleration nor the rounding of a round has to be trusted.
Most SCCs pass after one round.
"""

import math

import numpy as np

from rankd.core.arrays import Flags, Offsets
from rankd.core.jit import inlined, kernel, subroutine
from rankd.core.solve.blocks import apply_correction, lay_out, measure
from rankd.core.solve.direct import correct_directly
from rankd.core.solve.instructions import atomic_add
from rankd.core.solve.sweeps import begin_round, choose_mixture, mix, remember, sweep
from rankd.core.solve.system import System, solve_acyclic
from rankd.core.solve.team import (
    FINISHED,
    NO_TICKET,
    POSTED,
    ROOM_TAKEN,
    await_count,
    await_tickets,
    claim,
    count_one,
)
from rankd.core.solve.tuning import Tuning
from rankd.core.solve.workspace import EXCESS, NORM, Workspace, total

# The columns of the table of SCCs: where each lies in the order, the edges into it, and then what it took.
FIRST, LAST, EDGES, SWEEPS, ROUNDS, FAILED = range(6)
SCC_COLUMNS = 6

# NumPy integers, since Numba would compile `_run` once for each Python constant.
_MEASURE, _LAY_OUT, _BEGIN_ROUND, _SWEEP, _MIX, _APPLY, _HELP = np.arange(7, dtype=np.int64)

# A sweep's change only estimates the residual. Aiming a little lower saves most SCCs a second round.
_STRICTNESS = 0.5
# Rounds that fail to halve the failing residuals. The first ends the acceleration, and the last the solve.
_MAX_STALLS = 6
# With this many blocks to a thread, few edges join blocks that are swept at the same time.
_BLOCKS_PER_THREAD = 32


@kernel
def solve_chunks(
    system: System,
    work: Workspace,
    sccs: Offsets,
    chunks: Offsets,
    taken: Offsets,
    solved: Flags,
    team: int,
    tuning: Tuning,
) -> int:
    """Claim chunks by counting up `taken[0]` and solve them. Returns the edges scanned outside SCCs.

    Chunk `i` begins at place `chunks[i, 0]` of the order and row `chunks[i, 1]` of `sccs`, and ends where the
    next begins. All that it depends on must be solved. `team` counts the threads that share `work`: the
    others pass 0, and help until they are dismissed.
    """
    if team == 0:
        while await_tickets(work.board):
            _run(system, work, _HELP)
        return 0
    scanned = 0
    while True:
        chunk = atomic_add(taken, 0, 1)
        if chunk >= len(chunks) - 1:
            return scanned
        place = chunks[chunk, 0]
        for row in range(chunks[chunk, 1], chunks[chunk + 1, 1]):
            if place < sccs[row, FIRST]:
                scanned += solve_acyclic(system, place, sccs[row, FIRST], solved)
            _solve_scc(system, work, sccs[row], team, tuning)
            place = sccs[row, LAST]
            if sccs[row, FAILED]:
                return scanned
        scanned += solve_acyclic(system, place, chunks[chunk + 1, 0], solved)


@inlined
def _solve_scc(system: System, work: Workspace, scc: Offsets, team: int, tuning: Tuning) -> None:
    """Bring one SCC's true residuals within their thresholds, or set FAILED. One that passes is left be."""
    job = work.job[0]
    job.first, job.size = scc[FIRST], scc[LAST] - scc[FIRST]
    job.shift = 0
    while 2 << job.shift <= tuning.block_vertices and (
        team == 1
        or 1 << job.shift < max(job.size // (_BLOCKS_PER_THREAD * team), tuning.least_block_vertices)
    ):
        job.shift += 1
    job.lag, job.prefetch = team, job.size >= tuning.prefetch_vertices
    stretch = ((job.size - 1) >> job.shift) // job.lag + 1
    job.blocks = stretch * job.lag
    for i in range(job.blocks):
        work.block_at[i] = i % stretch * job.lag + i // stretch
    job.history, job.strictness = len(work.mixture), _STRICTNESS
    work.board[ROOM_TAKEN] = 0
    direct = job.size <= tuning.direct_vertices
    # Plain sweeps shrink the error by the damping or better, so they quarter it in this many.
    patience = min(8 + math.log(0.25) / math.log(system.damping), tuning.patience)

    _run(system, work, _MEASURE if direct or system.warm else _LAY_OUT)
    previous, stalls = np.inf, 0
    while True:
        excess = total(work.sums, job.blocks, EXCESS)
        if excess == 0:
            return
        if not excess < previous / 2:
            stalls += 1
            job.history = 1
            if stalls == _MAX_STALLS:
                scc[FAILED] = True
                return
        previous = min(previous, excess)
        if direct:
            correct_directly(system, job.first, job.size, work.residuals, work.dense)
        else:
            job.scale = total(work.sums, job.blocks, NORM)
            if system.warm and scc[ROUNDS] == 0:
                _run(system, work, _LAY_OUT)
            work.values[2 * job.size] = 0
            _run(system, work, _BEGIN_ROUND)
            job.sweeps, best, deadline = 0, np.inf, patience
            while True:
                _run(system, work, _SWEEP)
                change = total(work.sums, job.blocks, EXCESS)
                if change < best / 2:
                    best, deadline = change, job.sweeps + patience
                if not 0 < change < np.inf or job.sweeps >= deadline:
                    break
                choose_mixture(work)
                _run(system, work, _MIX)
                job.sweeps += 1
            if change < np.inf:
                _run(system, work, _APPLY)
            scc[SWEEPS] += job.sweeps + 1
            job.strictness /= 2
        scc[ROUNDS] += 1
        _run(system, work, _MEASURE)


@subroutine
def _run(system: System, work: Workspace, task: np.int64) -> None:
    """Do a task for every block, with whoever helps. With _HELP, do what is left of the leader's task."""
    job, board = work.job[0], work.board
    if task != _HELP:
        job.task = task
        atomic_add(board, POSTED, job.blocks)
    while True:
        ticket = claim(board)
        if ticket == NO_TICKET:
            break
        block = ticket - (board[POSTED] - job.blocks)
        if job.task == _SWEEP:
            sweep(work, system.damping, block)
            remember(work, block)
        elif job.task == _MIX:
            mix(work, block)
        elif job.task == _MEASURE:
            measure(system, work, block)
        elif job.task == _LAY_OUT:
            lay_out(system, work, block)
        elif job.task == _BEGIN_ROUND:
            begin_round(work, block)
        else:
            apply_correction(system, work, block)
        count_one(board, FINISHED)
    if task != _HELP:
        await_count(board, FINISHED, board[POSTED])
