"""Mean, sd and quantiles of any number of rows, in bounded memory. How the rows arrive changes no bit."""

from __future__ import annotations

import numpy as np

from schisto.dsl import Floats

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
STATISTICS = ("mean", "sd", *(f"{100 * share:g}%" for share in QUANTILES))

_EXACT_BYTES = 1 << 28
_PIECE_BYTES = 1 << 24
_FEWEST_ROWS = 256


class Summary:
    """The running mean, standard deviation and quantiles of each column of a stream of rows.

    Up to 256 MB the quantiles are exact. Past that, rows are sorted in pieces, and two pieces of one weight are merged
    into one of twice the weight by keeping every other value (Munro and Paterson 1980).
    """

    def __init__(self, rows: int, columns: int) -> None:
        self.exact = 8 * rows * columns <= _EXACT_BYTES
        size = rows if self.exact else max(_FEWEST_ROWS, _PIECE_BYTES // (8 * columns))
        self._piece, self._filled = np.empty((columns, size)), 0
        self._sorted: dict[int, Floats] = {}  # by the number of rows that each value stands for
        self._merges = self._count = 0
        self._mean, self._squares = np.zeros(columns), np.zeros(columns)

    def add(self, rows: Floats) -> None:
        """Takes in more rows, leaving out failed runs, which are NaN."""
        failed = np.isnan(rows[:, 0])
        rows = rows[~failed] if failed.any() else rows
        while len(rows):
            if self._filled == self._piece.shape[1]:
                self._compact()
            taken, rows = np.split(rows, [self._piece.shape[1] - self._filled])
            self._piece[:, self._filled : self._filled + len(taken)] = taken.T
            self._filled += len(taken)

    def statistics(self) -> Floats:
        """Gives an array with a row for each of `STATISTICS`, such as the mean. Call it once, after the last `add`."""
        last = self._piece[:, : self._filled]
        if not self._filled:
            return np.full((len(STATISTICS), len(last)), np.nan)
        self._count_in(last)
        spread = np.sqrt(self._squares / (self._count - 1)) if self._count > 1 else np.full(len(last), np.nan)
        if not self._sorted:
            return np.vstack([self._mean, spread, np.quantile(last, QUANTILES, axis=1, overwrite_input=True)])
        pieces = [(1, last), *self._sorted.items()]
        weights = np.concatenate([np.full(piece.shape[1], weight) for weight, piece in pieces])
        columns = (np.concatenate([piece[column] for _, piece in pieces]) for column in range(len(last)))
        quantiles = [np.quantile(values, QUANTILES, method="inverted_cdf", weights=weights) for values in columns]
        return np.vstack([self._mean, spread, np.transpose(quantiles)])

    def _count_in(self, piece: Floats) -> None:
        """Updates the running mean and sum of squared deviations with a piece, of shape (columns, rows)."""
        count, first = piece.shape[1], piece[:, :1]
        mean = first[:, 0] + (piece - first).mean(1)  # exact where all the values are the same
        shift, self._count = mean - self._mean, self._count + count
        share = count / self._count
        self._squares += np.square(piece - mean[:, None]).sum(1) + shift**2 * share * (self._count - count)
        self._mean += shift * share

    def _compact(self) -> None:
        """Empties the full buffer into the running moments and the sorted pieces, merging pieces of equal weight."""
        self._count_in(self._piece)
        weight, piece, self._filled = 1, np.sort(self._piece), 0
        while weight in self._sorted:
            both = np.concatenate([self._sorted.pop(weight), piece], 1)
            both.sort()
            self._merges += 1
            weight, piece = 2 * weight, both[:, self._merges.bit_count() % 2 :: 2].copy()
        self._sorted[weight] = piece
