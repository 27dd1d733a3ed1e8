"""Anderson acceleration of the iteration on the rank that crosses between shards."""

import numpy as np

from rankd.core.base.arrays import Floats

DEPTH = 8  # Rounds that are combined. Each costs the driver three vectors over the boundary.
_SETBACK = 4  # A change this many times the least so far means that the history misleads.
_RIDGE = 1e-10  # Keeps the least-squares problem solvable when deltas repeat each other.


class Anderson:
    """Proposes the next guess for `x = g(x)`, never negative, from the last few guesses and their images."""

    def __init__(self) -> None:
        self._image_deltas: list[Floats] = []
        self._change_deltas: list[Floats] = []
        self._last: tuple[Floats, Floats] | None = None
        self._least = np.inf

    def forget(self) -> None:
        """Make the next guess the plain one, which always converges."""
        self._image_deltas, self._change_deltas, self._last = [], [], None

    def next_guess(self, guess: Floats, image: Floats) -> Floats:
        change = image - guess
        size = np.abs(change).sum()
        if size > _SETBACK * self._least:
            self.forget()
        self._least = min(self._least, size)
        if self._last is not None:
            self._image_deltas = [*self._image_deltas, image - self._last[0]][-DEPTH:]
            self._change_deltas = [*self._change_deltas, change - self._last[1]][-DEPTH:]
        self._last = image, change
        if not self._change_deltas:
            return image

        deltas = np.array(self._change_deltas)
        products = deltas @ deltas.T
        norms = np.sqrt(products.diagonal())
        if not (norms.all() and np.isfinite(norms).all()):
            self.forget()
            return image
        system = products / norms / norms[:, None] + _RIDGE * np.eye(len(norms))
        shares = np.linalg.solve(system, deltas @ change / norms) / norms
        proposal = image.copy()
        for share, delta in zip(shares, self._image_deltas, strict=True):
            proposal -= share * delta
        return np.where(proposal >= 0, proposal, image)
