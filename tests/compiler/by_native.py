"""Compiling a function by our back end alone, with nothing to fall back on."""

import jax
import numpy as np

from schisto.compiler import native


def compiled(function, *examples, lanes=1):
    """As it is compiled quickly, and as it is optimised."""
    leaves, tree = jax.tree.flatten(examples)
    forms = []

    def flat(*given):
        results, form = jax.tree.flatten(function(*jax.tree.unflatten(tree, given)))
        forms.append(form)
        return results

    module = native.translate(flat, [(np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves], lanes)

    def caller(loaded):
        def call(*arguments):
            arrays = [np.array(leaf, order="C") for leaf in jax.tree.leaves(arguments)]
            before = [array.tobytes() for array in arrays]
            results = loaded(arrays, native.RunControl(0, 2**62))
            assert [array.tobytes() for array in arrays] == before
            return jax.tree.unflatten(forms[0], results)

        return call

    return [caller(native.Loaded(module, native.assemble(module, optimised=level))) for level in (False, True)]
