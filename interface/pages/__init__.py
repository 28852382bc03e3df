"""A model for people to look at: its diagram, and a report."""
