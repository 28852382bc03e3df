"""Questions that take many runs or gradients to answer: `sensitivity`, `compare` and `optimize`."""
