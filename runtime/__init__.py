"""Runs, batches, roots and studies."""
