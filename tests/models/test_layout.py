"""The bundled models are examples too."""

import pytest

import schisto


@pytest.mark.parametrize("name", schisto.bundled())
def test_a_bundled_model_is_laid_out_in_the_standard_way(name):
    text = schisto.load(name).text
    assert schisto.format(text) == text
