"""Draws from a posterior, and how far they can be trusted: R-hat and effective size as in Vehtari et al. (2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from schisto.dsl import Floats, warn

_WORST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 100  # for each chain
_TAILS = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of a sampler's chains, with their convergence diagnostics."""

    draws: Floats  # by chain, draw and estimated cell, in each one's own unit
    acceptance: float
    divergences: int = 0
    at_max_depth: int = 0  # draws whose trajectories NUTS cut short

    @classmethod
    def joined(cls, parts: Sequence[Posterior]) -> Posterior:
        """Puts independent posteriors side by side."""
        draws, acceptance = np.dstack([part.draws for part in parts]), np.mean([part.acceptance for part in parts])
        return cls(draws, float(acceptance), sum(p.divergences for p in parts), sum(p.at_max_depth for p in parts))

    @cached_property
    def r_hat(self) -> Floats:
        """Each cell's rank-normalised split R-hat: the worse of that for the draws and that for their spread."""
        halves = _halves(self.draws)
        folded = np.abs(halves - np.median(halves, (0, 1)))
        within, pooled = zip(*(_variances(_normal_scores(part)) for part in (halves, folded)), strict=True)
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(np.divide(pooled, within)).max(0))

    @cached_property
    def effective_size(self) -> Floats:
        """Each cell's effective sample size in the bulk, which is what the mean rests on."""
        return _effective_size(_normal_scores(_halves(self.draws)))

    @cached_property
    def tail_effective_size(self) -> Floats:
        """Each cell's effective sample size in the worse of the tails, which is what the interval rests on."""
        halves, ends = _halves(self.draws), np.quantile(self.draws, _TAILS, axis=(0, 1))
        return np.asarray(np.min([_effective_size((halves <= end).astype(float)) for end in ends], axis=0))

    def health(self, cell: int) -> str:
        """Writes one cell's R-hat and effective sizes as text."""
        sizes = f"effective size {self.effective_size[cell]:.0f}, in the tails {self.tail_effective_size[cell]:.0f}"
        return f"R-hat {self.r_hat[cell]:.3f}, {sizes}"

    def warn_of(self, names: Sequence[str]) -> None:
        """Warns of chains that have not mixed, of divergences, and of trajectories that were cut short."""
        needed, draws = _FEWEST_EFFECTIVE * len(self.draws), self.draws[..., 0].size
        sizes = np.minimum(self.effective_size, self.tail_effective_size)
        if len(doubtful := np.flatnonzero(~((self.r_hat <= _WORST_R_HAT) & (sizes >= needed)))):
            each = ", ".join(f"`{names[i]}` ({self.health(i)})" for i in doubtful[:8])
            more = f" and {len(doubtful) - 8:,} more" * (len(doubtful) > 8)
            hint = f"give more `--iterations`, until R-hat is at most {_WORST_R_HAT} and both sizes reach {needed:,}"
            warn("W1276", f"the chains have not mixed for {each}{more}", hint=hint)
        if self.divergences:
            message = f"{self.divergences:,} of {draws:,} draws diverged, and may mislead"
            warn("W1277", message, hint="narrow the ranges to where the model works, or give firmer priors")
        if self.at_max_depth:
            message = f"{self.at_max_depth:,} of {draws:,} draws reached the maximum tree depth, so NUTS moves slowly"
            hint = "look for parameters that the data cannot tell apart: fix one, or give firmer priors"
            warn("W1281", message, hint=hint)


def _effective_size(halves: Floats) -> Floats:
    """Estimates each parameter's effective sample size from the autocorrelation of (chain, draw, parameter)."""
    (chains, length, _), (within, pooled) = halves.shape, _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length, axis=1)
    lagged = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
    with np.errstate(all="ignore"):
        correlations = np.vstack([np.ones_like(pooled), 1 - (within - lagged[1:]) / pooled])
    # Geyer's initial monotone sequence
    pairs = correlations[: length // 2 * 2].reshape(length // 2, 2, -1).sum(1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(0) - 1
    return np.asarray(chains * length / np.maximum(time, 1 / np.log10(chains * length)))


def _halves(draws: Floats) -> Floats:
    """Splits each chain into its two halves, as twice as many chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Replaces each draw by the normal quantile of its rank among all chains' draws of that parameter."""
    from scipy.special import ndtri

    columns = draws.reshape(-1, draws.shape[-1]).T
    ranks = np.array([np.sort(c).searchsorted(c) + np.sort(c).searchsorted(c, "right") + 1 for c in columns]).T / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4))).reshape(draws.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Gives the variance within the chains, and that pooled over them."""
    within = chains.var(1, ddof=1).mean(0)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(0, ddof=1)
