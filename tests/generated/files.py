"""A generated model as a file, in any of the forms that must all give the same answers."""

from typing import NamedTuple

import numpy as np

DAYS = {"second": 1 / 86400, "day": 1, "week": 7, "year": 365}
SHARES = (0.25, 0.75)


class Form(NamedTuple):
    scale: float = 1.0  # of every size
    unit: str = "day"
    order: int = 0  # the seed that shuffles the statements, unless it is 0
    split: bool = False  # into strata that differ only in their `SHARES`, and mix freely


def form_of(seed):
    draw = np.random.default_rng([seed, 1000])
    scale, unit = draw.choice([1, 1e-15, 1e12]), draw.choice(list(DAYS))
    return Form(float(scale), str(unit), int(draw.integers(3)), bool(draw.random() < 0.2))


def text_of(model, form):
    """Each variable X has the output `all_X`, which is its sum over any split."""
    sites = ["site"] * (model.sites > 1)
    dims = f"[{', '.join(each)}]" if (each := sites + ["part"] * form.split) else ""
    names = {name: f"sum({name}, part)" if form.split else name for name in (*model.start, *model.groups)}
    share = " * share" * form.split
    lines = [f"time {{ unit {form.unit}; step {model.step} days; until 1000 days; scheme {model.scheme} }}"]
    if sites:
        lines += [f"dim site = 0..{model.sites - 1}", "dim other like site"]
    if form.split:
        lines += ["dim part = few, many"]
    for name, (value, time, size) in model.parameters.items():
        own = ["", "[site]", "[site, other]"][value.ndim]
        lines.append(f"param {name}{own} = {_numbers(value * form.scale**size)}{['', ' days', ' per day'][time]}")
    for group, members in model.groups.items():
        starts = (np.multiply.outer(model.start[name], SHARES if form.split else 1) * form.scale for name in members)
        sizes = (f"{name} = {_numbers(x if sites else x[0])}" for name, x in zip(members, starts, strict=True))
        lines.append(f"compartments {group}{dims} {{ {'; '.join(sizes)} }}")
    lines += [f"let {name} = {formula.text.format(**names)}" for name, formula in model.lets.items()]
    for source, target, by, formula, name in model.flows:
        text = formula.text.format(**names)
        rule = {
            "rate": f" rate {text}",
            "flux": f" flux {text}{share}{' + 0 * site' * bool(sites)}",
            "stages": f" after erlang({text}, {model.stages.get(source)})",
            "onward": f"[site = mod(site + 1, {model.sites})] rate {text}",
        }[by]
        lines.append(f"flow {name and name + ': '}{source or 'outside'} -> {target or 'outside'}{rule}")
    lines += [f"infected {', '.join(model.origins)}", *[f"let share[part] = {list(SHARES)}"] * form.split]
    lines += [f"output all_{name} = {names[name]}" for name in model.start]
    lines.append(f"output cases = {'sum(incidence(infection), part)' if form.split else 'incidence(infection)'}")
    if form.order:
        np.random.default_rng(form.order).shuffle(lines)
    return "\n".join(lines) + "\n"


def _numbers(values):
    return f"[{', '.join(map(_numbers, values))}]" if np.ndim(values) else f"{values:.12g}"
