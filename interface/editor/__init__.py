"""Aids to writing a model: a variant to start from, formatting, differences, explanations and a language server."""
