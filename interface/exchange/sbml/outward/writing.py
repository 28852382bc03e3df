"""A system as SBML Level 3 Version 2. It needs no libsbml, which would round every number to 15 digits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from schisto.dsl import limits

from ...names import NamePool, one_line
from ..formulas import COMPARISONS, TIME, Call, Formula, call, is_condition, joined, number, reads, truth
from ..system import ANNOTATION, JUST_AFTER, SECONDS, FlatEvent, FlatSystem, InitialValues, Quantity

_CORE, _MATHML = "http://www.sbml.org/sbml/level3/version2/core", "http://www.w3.org/1998/Math/MathML"
_LISTS = ["FunctionDefinitions", "UnitDefinitions", "Compartments", "Species", "Parameters", "InitialAssignments"]
_LISTS += ["Rules", "Reactions", "Events"]
_TAGS = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "^": "power", "sqrt": "root"}
_TAGS |= {"log": "ln", "ceil": "ceiling"} | dict(zip(COMPARISONS, ["lt", "leq", "gt", "geq", "eq", "neq"], strict=True))


def as_sbml(system: FlatSystem, origin: Mapping[str, object]) -> str:
    root = _XmlWriter(system).document(origin)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _add(parent: Element, tag: str, description: str = "", **attributes: str | bool | float) -> Element:
    spelt = {
        key: str(value).lower()
        if isinstance(value, bool)
        else number(value)
        if isinstance(value, float)
        else str(value)
        for key, value in attributes.items()
    }
    return SubElement(parent, tag, spelt | ({"name": one_line(description)} if one_line(description) else {}))


class _XmlWriter:
    def __init__(self, system: FlatSystem) -> None:
        self.system, self.start, self.terms = system, InitialValues(system), 0
        self.names = NamePool(
            [*system.quantities, *system.flows, *system.groups, *(each.name for each in system.events)]
        )
        self.just_after = self.names.fresh("just_after")
        self.lists = {name: Element(f"listOf{name}") for name in _LISTS}

    def document(self, origin: Mapping[str, object]) -> Element:
        system, unit = self.system, self.system.unit or "second"
        root = Element("sbml", xmlns=_CORE, level="3", version="2")
        units = {"timeUnits": unit, "substanceUnits": "item", "extentUnits": "item"}
        model = _add(root, "model", system.description, id=self.names.fresh(system.name), **units)
        self.annotate(model, origin)
        if unit != "second":
            parts = _add(_add(self.lists["UnitDefinitions"], "unitDefinition", id=unit), "listOfUnits")
            _add(parts, "unit", kind="second", exponent=1, scale=0, multiplier=SECONDS[unit])
        for group, description in system.groups.items():
            size: dict[str, str | float] = {"spatialDimensions": 3, "size": 1, "units": "dimensionless"}
            _add(self.lists["Compartments"], "compartment", description, id=group, **size, constant=True)
        for name, quantity in system.quantities.items():
            self.quantity(name, quantity)
        for name in system.flows:
            self.reaction(name)
        if any(event.at is not None for event in system.events):
            definition = _add(
                self.lists["FunctionDefinitions"], "functionDefinition", JUST_AFTER.description, id=self.just_after
            )
            function = _add(_add(definition, "math", xmlns=_MATHML), "lambda")
            self.value(_add(function, "bvar"), JUST_AFTER.formals[0])
            self.value(function, JUST_AFTER.value)
        for position, event in enumerate(system.events):
            self.event(event, float(len(system.events) - position))
        model.extend(each for each in self.lists.values() if len(each))
        return root

    def annotate(self, model: Element, origin: Mapping[str, object]) -> None:
        run = self.system.run
        times = {"start": run.start, "until": run.until, "every": run.every, "first": run.first}
        given = {key: number(time) for key, time in times.items() if time is not None}
        lists = {"at": " ".join(map(number, run.at)), "outputs": " ".join(run.outputs)}
        attributes = {"xmlns:schisto": ANNOTATION} | given | {key: text for key, text in lists.items() if text}
        attributes |= {key: one_line(str(origin[key])) for key in ("version", "model_hash", "options")}
        SubElement(_add(model, "annotation"), "schisto:run", attributes)

    def quantity(self, name: str, quantity: Quantity) -> None:
        kind, value = quantity.kind, self.start(quantity.value)
        if kind == "compartment":
            amount = {"initialAmount": value} if math.isfinite(value) else {}
            flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
            _add(
                self.lists["Species"],
                "species",
                quantity.description,
                id=name,
                compartment=quantity.group,
                **amount,
                **flags,
            )
        else:
            known = {"value": value} if kind != "let" and math.isfinite(value) else {}
            _add(
                self.lists["Parameters"], "parameter", quantity.description, id=name, **known, constant=kind == "param"
            )
        if kind == "let":
            self.math(_add(self.lists["Rules"], "assignmentRule", variable=name), quantity.value)
        elif quantity.value != value or not math.isfinite(value):
            self.math(_add(self.lists["InitialAssignments"], "initialAssignment", symbol=name), quantity.value)
        if quantity.change is not None:
            self.math(_add(self.lists["Rules"], "rateRule", variable=name), quantity.change)

    def reaction(self, name: str) -> None:
        flow, quantities = self.system.flows[name], self.system.quantities
        reaction = _add(self.lists["Reactions"], "reaction", flow.description, id=name, reversible=False)
        reactants, products, modifiers = (Element(f"listOf{role}") for role in ("Reactants", "Products", "Modifiers"))
        for species, count in flow.counts.items():
            side = reactants if count < 0 else products
            _add(side, "speciesReference", species=species, stoichiometry=abs(count), constant=True)
        for read in reads(flow.value):
            if read in quantities and quantities[read].kind == "compartment" and read not in flow.counts:
                _add(modifiers, "modifierSpeciesReference", species=read)
        reaction.extend(each for each in (reactants, products, modifiers) if len(each))
        self.math(_add(reaction, "kineticLaw"), flow.value)

    def event(self, event: FlatEvent, priority: float) -> None:
        """Priorities, late values and triggers that do not persist make SBML fire them as the language does."""
        sets, due = dict(event.sets), event.at
        if event.at is not None and event.period is not None:
            due = self.names.fresh(f"{event.name}_due")
            sets[due] = joined("+", due, event.period)
            self.quantity(due, Quantity("state", event.at))
        if due is None:
            trigger = joined("and", event.when or 0.0, call(">", TIME, 0.0))
        else:
            moment = call(f"@{self.just_after}", due)
            trigger = joined(
                "and", call(">", TIME, moment), 1.0 if event.until is None else call("<", moment, event.until)
            )
        element = _add(self.lists["Events"], "event", event.description, id=event.name, useValuesFromTriggerTime=False)
        self.test(_add(_add(element, "trigger", initialValue=True, persistent=False), "math", xmlns=_MATHML), trigger)
        self.math(_add(element, "priority"), priority)
        assignments = _add(element, "listOfEventAssignments")
        for name, value in sets.items():
            self.math(_add(assignments, "eventAssignment", variable=name), value)

    def math(self, parent: Element, formula: Formula) -> None:
        self.value(_add(parent, "math", xmlns=_MATHML), formula)

    def value(self, parent: Element, formula: Formula) -> None:
        """Many tools do not take a condition for a number."""
        self.node(parent, call("cases", 1.0, formula, 0.0) if is_condition(formula) else formula)

    def test(self, parent: Element, formula: Formula) -> None:
        if isinstance(formula, float):
            _add(parent, "true" if formula else "false")
        else:
            self.node(parent, truth(formula))

    def node(self, parent: Element, formula: Formula) -> None:
        self.terms += 1
        if self.terms > limits.MAX_TERMS:
            raise self.system.too_large()
        match formula:
            case str():
                _add(parent, "ci").text = formula
            case Call("time"):
                _add(
                    parent, "csymbol", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"
                ).text = "time"
            case Call("pi"):
                _add(parent, "pi")
            case Call("mod", (a, b)):
                self.node(parent, call("-", a, call("*", b, call("floor", call("/", a, b)))))
            case Call("expm1", (x,)):  # MathML has neither, and `exp(x) - 1` would lose a small x
                self.node(parent, call("*", call("tanh", call("/", x, 2.0)), call("+", call("exp", x), 1.0)))
            case Call("log1p", (x,)):
                pade = call("/", call("*", x, call("+", 6.0, x)), call("+", 6.0, call("*", 4.0, x)))
                self.node(parent, call("cases", pade, call("<", call("abs", x), 1e-4), call("log", call("+", 1.0, x))))
            case Call("cases", args):
                piecewise = _add(parent, "piecewise")
                for value, condition in zip(args[::2], args[1::2], strict=False):
                    self.value(piece := _add(piecewise, "piece"), value)
                    self.test(piece, condition)
                self.value(_add(piecewise, "otherwise"), args[-1])
            case Call(op, args):
                applied = _add(parent, "apply")
                self.node(applied, op[1:]) if op.startswith("@") else _add(applied, _TAGS.get(op, op))
                for arg in args:
                    (self.test if op in ("and", "or", "not") else self.value)(applied, arg)
            case _ if formula == -math.inf:
                self.node(parent, call("neg", math.inf))
            case _ if not math.isfinite(formula):
                _add(parent, "notanumber" if math.isnan(formula) else "infinity")
            case _:
                mantissa, _, exponent = number(formula).partition("e")
                (element := _add(parent, "cn", **({"type": "e-notation"} if exponent else {}))).text = mantissa
                if exponent:
                    _add(element, "sep").tail = exponent
