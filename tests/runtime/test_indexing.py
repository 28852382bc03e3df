"""Indexing and its transpose against NumPy's."""

import numpy as np
import pytest

import schisto


def run(body, **options):
    return (
        schisto.loads(f"time {{ unit day; scheme euler; step 1; until 1 }}\n{body}").run(at=1, **options).isel(time=0)
    )


@pytest.mark.parametrize("size", [4, 40])
def test_every_form_of_index(size):
    found = run(f"""
        dim a = 0..{size - 1}; dim b like a; dim c = x, y
        param at = 2
        param v[c, b, a] = a + 100 * b + 10000 * (c == y)
        state s = 0
        output one = v[a = 3, b = 1]
        output moving = v[a = at + t, c = y]
        output later = if a < {size - 2} then v[a = a + 2, b = 0] else -1
        output earlier = if a > 1 then v[a = a - 2, b = 0] else -1
        output swapped = v[a = b, b = a]
        output diagonal = v[b = a]
        output reversed = v[a = {size - 1} - a, b = floor(a / 2)]
        output v""")
    a = np.arange(size)
    v = a[:, None, None] + 100 * a[None, :, None] + 10000 * np.arange(2)
    assert found.v.dims == ("c", "b", "a")
    expected = {
        "one": v[3, 1],
        "moving": v[3, :, 1],
        "later": np.vstack([v[2:, 0], -np.ones((2, 2))]),
        "earlier": np.vstack([-np.ones((2, 2)), v[:-2, 0]]),
        "swapped": v.swapaxes(0, 1),
        "diagonal": v[a, a],
        "reversed": v[a[::-1], a // 2],
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name].transpose("a", "b", "c", missing_dims="ignore"), values, name)


@pytest.mark.parametrize("size", [4, 40])
@pytest.mark.parametrize("stochastic", [False, True])
def test_moves_add_up_in_their_targets(size, stochastic):
    found = run(
        f"""
        dim a = 0..{size - 1}
        param to = 1
        compartments p[a] {{ A = a + 1; B = 0; C = a + 1; D = 0 }}; compartments q {{ all = 0; F = 6 }}
        at start {{ move 100% of A -> B[a = floor(a / 2)]; move 100% of C -> D[a = to] where a > 0 }}
        then {{ move 100% of C[a = 0] -> all }}""",
        stochastic=stochastic,
    )
    sizes = np.arange(size) + 1
    np.testing.assert_array_equal(found.B, np.bincount(np.arange(size) // 2, sizes, size))
    np.testing.assert_array_equal(found.D, (np.arange(size) == 1) * sizes[1:].sum())
    assert (float(found["all"]), float(found.A.sum() + found.C.sum())) == (1, 0)


def test_set_touches_only_its_cells():
    found = run(
        """
        dim a = 0..2; dim c = x, y
        param p[a, c] = 1; state s[c, a] = 1
        at start { set s[a = 1] = 5 where c == y }
        control k { set p[c = x] = a + 10 where a > 0; scale p[a = 2] by 2 }""",
        scenario="k",
        outputs=["s", "p"],
        set={"p[a=0, c=y]": 7},
    )
    assert found.s.values.tolist() == [[1, 1, 1], [1, 5, 1]]
    assert found.p.values.tolist() == [[1, 7], [11, 1], [24, 2]]
