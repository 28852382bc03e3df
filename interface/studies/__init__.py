"""`sensitivity`, `compare` and `optimize`."""
