"""Mutations of the bundled models. The only outcomes are success and a diagnostic."""

import random

import pytest

from schisto.dsl import ModelError, catalogue, evaluate, read_text, terms
from schisto.dsl.core.graph import flow_terms, walk
from schisto.dsl.syntax import tokenise

ODDITIES = [
    *'0 -1 1e308 1e-320 0.5 ? t dt pi ( ) [ ] { } , ; .. -> ^ / per where else " outside replace remove'.split(),  # noqa: SIM905
    *["(0/0)", "(1/0)", "[1, 2]", "normal(0, 1)", "1 year", "per day", '"x"', "\n", "\0", "sum(t)", "baseline"],
]


def mutate(lines, others, chance):
    """`lines` are lists of tokens. Swapping like for like keeps most mutants past the parser."""
    lines = [list(line) for line in lines]
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.randrange(len(lines))
        line, donor = lines[at], chance.choice(lines if chance.random() < 0.8 else others)
        place, kind = chance.randrange(len(line)), chance.randrange(10)
        values = [n for n, (its_kind, _) in enumerate(line) if n and its_kind in ("<word>", "<number>")] or [place]
        if kind < 4:
            line[chance.choice(values)] = chance.choice([each for each in donor[1:] if each[0] == "<word>"] or donor)
        elif kind < 6:
            line[chance.choice(values)] = ("", chance.choice(ODDITIES))
        elif kind == 6:
            line[place:] = donor[chance.randrange(len(donor)) :]
        elif kind == 7:
            lines.insert(at, chance.choice([[], [("", "replace")]]) + donor)
        elif kind == 8:
            lines.append([("", "remove"), *donor[:2]])
        else:
            lines[at] = line[:place] + line[place + 1 :] or line
    return "\n".join(" ".join(text for _, text in line) for line in lines)


def split(text):
    lines = {}
    for token in tokenise(text):
        if token.kind not in ("<newline>", "<comment>"):
            lines.setdefault(token.span.line, []).append((token.kind, token.text))
    return list(lines.values())


def check(text, library):
    source = read_text(text, library, "mutant.schisto", library)
    found = source.diagnostics()
    assert all(each.code in catalogue() and (each.hint or each.code[1:3] == "08") and str(each) for each in found)
    for scenario in source.scenarios[:: max(1, len(source.scenarios) - 1)]:
        try:
            model = source.model(scenario)
        except ModelError:
            assert any(each.severity == "error" for each in found)
            continue
        # No part of the model may have been dropped in silence.
        known = {"t", "dt", "cost", "cost_low", "cost_high", *model.parameters, *model.variables, *model.groups}
        known |= {*model.lets, *model.flows}
        formulas = [let.value for let in model.lets.values()]
        for term in formulas + [term for flow in model.flows.values() for term in flow_terms(flow)]:
            for part in walk(term):
                assert list(part.dims) == [dim for dim in model.dims if dim in part.dims]
                assert not isinstance(part, terms.Name) or part.name in known or "#" in part.name
        assert set(model.outputs) <= known
        for parameter in model.parameters.values():
            if isinstance(parameter.value, terms.Term):
                assert evaluate(model, parameter.value).shape == model.shape(parameter.value.dims)


def fuzz(library, seeds):
    models = [split(path.read_text("utf-8")) for path in sorted(library.glob("*.schisto"))]
    models += [split(entry.right) for entry in catalogue().values() if entry.right and entry.code < "E07"][::4]
    others = [line for lines in models for line in lines]
    for seed in seeds:
        chance = random.Random(seed)
        text = mutate(chance.choice(models), others, chance)
        try:
            check(text, library)
        except Exception as failure:
            raise AssertionError(f"seed {seed}:\n{text}") from failure


@pytest.mark.filterwarnings("error")
def test_some_mutants(library):
    fuzz(library, range(120))


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_many_mutants(library):
    fuzz(library, range(120, 5000))
