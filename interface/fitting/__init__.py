"""`fit` and `likelihood`: from the options to the studies of `runtime.fitting`, and from those to Datasets."""
