"""Draws from a posterior, and how far they can be trusted: R-hat and effective size as in Vehtari et al. (2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schisto.dsl import Floats, warn

_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100


@dataclass(frozen=True, eq=False)
class Posterior:
    draws: Floats  # by chain, draw and estimated cell, in each one's own unit
    acceptance: float
    divergences: int = 0

    @cached_property
    def r_hat(self) -> Floats:
        halves = _halves(self.draws)
        folded = np.abs(halves - np.median(halves, (0, 1)))
        within, pooled = zip(*(_variances(_normal_scores(part)) for part in (halves, folded)), strict=True)
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(np.divide(pooled, within)).max(0))

    @cached_property
    def effective_size(self) -> Floats:
        scores = _normal_scores(_halves(self.draws))
        (chains, length, _), (within, pooled) = scores.shape, _variances(scores)
        spectrum = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length, axis=1)
        lagged = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
        with np.errstate(all="ignore"):
            correlations = np.vstack([np.ones_like(pooled), 1 - (within - lagged[1:]) / pooled])
        # Geyer's initial monotone sequence
        pairs = correlations[: length // 2 * 2].reshape(length // 2, 2, -1).sum(1)
        time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(0) - 1
        return np.asarray(chains * length / np.maximum(time, 1 / np.log10(chains * length)))

    def warn_of(self, names: Sequence[str]) -> None:
        doubtful = np.flatnonzero(~((self.r_hat <= _WORST_R_HAT) & (self.effective_size >= _FEWEST_EFFECTIVE)))
        if len(doubtful):
            each = (
                f"`{names[i]}` (R-hat {self.r_hat[i]:.2f}, effective size {self.effective_size[i]:.0f})"
                for i in doubtful[:8]
            )
            warn("W1276", f"the chains have not mixed for {', '.join(each)}", hint="give more `--iterations`")
        if self.divergences:
            message = f"{self.divergences:,} of {self.draws[..., 0].size:,} draws diverged, and may mislead"
            warn("W1277", message, hint="narrow the ranges to where the model works, or give firmer priors")


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    columns = draws.reshape(-1, draws.shape[-1]).T
    ranks = np.array([np.sort(c).searchsorted(c) + np.sort(c).searchsorted(c, "right") + 1 for c in columns]).T / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4))).reshape(draws.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Within the chains, and pooled over them."""
    within = chains.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(0, ddof=1)
