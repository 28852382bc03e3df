"""Derivations in the form that a paper prints: short steps, in the modeller's names and a few of our own.

The solver has already found each answer to 60 digits. These modules derive it again for people, and let those digits
choose among factors and roots, so nothing here branches or searches. A derivation that misses its number is dropped.

`named` restates a model with its derived parameters, constant lets and exit rates as names. `notation` holds names, and
`forms` finds the shortest way to write an expression in them. `sizes` derives an equilibrium, and `routes` R0.
"""
