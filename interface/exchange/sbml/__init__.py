"""SBML. Both directions pass through a `System`: scalar quantities, flows and events, with plain formulas.

In: `document` -> `reading` (with `mathml`) -> `events` -> `text`. Out: `expansion` -> `writing`.
"""
