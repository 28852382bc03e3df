"""An SBML model's quantities, rules and reactions, as a system."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from schisto.dsl import Span, hidden_name, warn

from ...names import NamePool, word
from ..formulas import Formula, call, over, reads, substituted, times
from ..system import FlatSystem, Quantity, Reaction
from .concentrations import Concentrations
from .document import SbmlDocument
from .mathml import RESERVED_NAMES, MathReader, described
from .metadata import notes_of, run_of, time_unit


class SbmlReader:
    """Builds a `system` from an SBML document.

    `scope` has the name that each id means in a formula, which for a species may be that of its concentration.
    """

    def __init__(self, document: SbmlDocument) -> None:
        self.document, self.model, self.math = document, document.model, MathReader(document)
        model = self.model
        name = NamePool(RESERVED_NAMES).fresh(word(model.getId() or Path(document.file).stem))
        self.system = FlatSystem(name, described(model), time_unit(document), Span(document.file), notes_of(model))
        self.system.functions = self.math.functions
        self.elements: dict[str, Any] = {}
        for element in self._with_values():
            if self.elements.setdefault(self.math.identifier(element.getId(), element), element) is not element:
                document.invalid(f"the id `{element.getId()}` is used twice", element)
        self.names = NamePool([*RESERVED_NAMES, "time", "scenario"])
        self.spelt = self.names.each(self.elements)
        self.scope = dict(self.spelt)
        self.concentrations = Concentrations()
        self.assigned, self.rates, self.initial = self._rules()
        self.set_by_events = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
            if assignment.isSetMath()
        }
        self.ruled_concentrations: dict[str, str] = {}  # each with its compartment's size
        self._without_value: dict[str, Any] = {}
        self._concentration = {
            species.getId(): self.names.fresh(f"{species.getId()}_concentration")
            for species in model.getListOfSpecies()
        }

    def read(self) -> FlatSystem:
        """Read all but the events into `system`, and give it."""
        model, system = self.model, self.system
        for species in model.getListOfSpecies():
            self._introduce(species)
        for compartment in model.getListOfCompartments():
            self._declare(compartment, compartment.getSize() if compartment.isSetSize() else None)
        for parameter in model.getListOfParameters():
            self._declare(parameter, parameter.getValue() if parameter.isSetValue() else None)
        groups = {each.getId(): self.names.fresh(f"{each.getId()}_total") for each in model.getListOfCompartments()}
        system.groups = {group: described(self.elements[key]) for key, group in groups.items()}
        for species in model.getListOfSpecies():
            self._species(species, groups[species.getCompartment()])
        for reaction in model.getListOfReactions():
            self._reaction(reaction)
        for constraint in filter(lambda each: each.isSetMath(), model.getListOfConstraints()):
            holds = Quantity("let", self.formula(constraint), "1 while this constraint of the SBML model holds")
            system.quantities[self.names.fresh(word(constraint.getId() or "constraint"))] = holds
        self._untangle_sizes()
        for name in system.changing() & system.quantities.keys():
            if (quantity := system.quantities[name]).kind == "param":
                quantity.kind, quantity.comment = "state", "constant, but set from the state at the start"
        system.run = run_of(model, self.spelt)
        system.run.outputs = system.run.outputs or self._outputs()
        return system

    def formula(self, element: Any, factor: Formula = 1.0) -> Formula:
        """Convert an element's `math`, times `factor`, to a formula in amounts."""
        return self.concentrations.in_amounts(times(self.math(element, self.scope), factor))

    def target(self, key: str, element: Any) -> tuple[str, Formula]:
        """Give the name of the quantity that setting the id `key` changes, and the factor for the value that is set.

        The factor is the compartment's size where the id means a concentration and the quantity is an amount, and else
        1.
        """
        if key not in self.spelt or self.model.getReaction(key):
            self.document.invalid(f"`{self.math.identifier(key, element)}` is nothing that can be set", element)
        return self.concentrations.amounts.get(self.scope[key], (self.scope[key], 1.0))

    def settle_missing(self, used: set[str]) -> None:
        """Settle each quantity that the file gives no value: 1 for a compartment, 0 for a parameter that is unread.

        Any other is refused. `used` has the names that events read.
        """
        quantities = self.system.quantities
        shown = set(self._concentration.values()) - used
        formulas = [flow.value for flow in self.system.flows.values()]
        formulas += [x for name, q in quantities.items() if name not in shown for x in (q.value, q.change) if x]
        used = used | {name for formula in formulas for name in reads(formula)}
        used |= {size for name, (_, size) in self.concentrations.amounts.items() if name in used}
        for name, element in self._without_value.items():
            quantity = quantities[name]
            if element.getElementName() == "compartment":
                quantity.value, quantity.comment = 1.0, "the file gives no size"
                if name in used:
                    message = f"the compartment `{element.getId()}` has no size, so it is taken to be 1"
                    warn("W1305", message, self.document.span(element), "give it a `size`")
            elif name in used or quantity.kind != "param":
                self.document.refuse(f"`{element.getId()}`, which has no value,", element, "give it one in the file")
            else:
                quantity.value, quantity.comment = 0.0, "the file gives no value, and never reads it"

    def _with_values(self) -> Iterator[Any]:
        """Yield the elements whose ids a formula may read."""
        model = self.model
        yield from (*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters())
        for reaction in model.getListOfReactions():
            yield reaction
            yield from (party for party, _ in _participants(reaction) if party.isSetId())

    def _rules(self) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """Index the assignment rules, rate rules and initial assignments by id. One without `math` says nothing."""
        assigned, rates, initial = dict[str, Any](), dict[str, Any](), dict[str, Any]()
        for rule in (*self.model.getListOfRules(), *self.model.getListOfInitialAssignments()):
            kind = rule.getElementName()
            if rule.isSetMath() and kind == "algebraicRule":
                self.document.refuse("an algebraic rule", rule, "solve it for one quantity, as an assignment rule")
            elif rule.isSetMath():
                key = rule.getSymbol() if kind == "initialAssignment" else rule.getVariable()
                table = {"assignmentRule": assigned, "rateRule": rates}.get(kind, initial)
                self.target(key, rule)
                if key in table or key in assigned or (table is assigned and key in rates):
                    self.document.invalid(f"`{key}` has two rules", rule)
                table[key] = rule
        return assigned, rates, initial

    def _varies(self, key: str) -> bool:
        """Tell whether a rule or an event changes an id's value."""
        return key in self.assigned or key in self.rates or key in self.set_by_events

    def _introduce(self, species: Any) -> None:
        """Decide whether a species' id means its amount or its concentration, and which follows the other."""
        key, place = species.getId(), species.getCompartment()
        compartment = self.model.getCompartment(place)
        if compartment is None:
            self.document.invalid(f"the species `{key}` is in no compartment", species)
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return
        self.scope[key] = self._concentration[key]
        if (key in self.assigned or key in self.rates) and (self._varies(place) or place in self.initial):
            self.ruled_concentrations[self.scope[key]] = self.spelt[place]
        else:
            self.concentrations.add(self.scope[key], self.spelt[key], self.spelt[place])

    def _declare(self, element: Any, value: Formula | None) -> Quantity:
        """Add the quantity for an element, with any rule in place of its own `value`."""
        key = element.getId()
        name, factor = self.target(key, element)
        if (rule := self.assigned.get(key, self.initial.get(key))) is not None:
            value = self.formula(rule, factor)
        if value is None:
            self._without_value[name] = element
        quantity = Quantity("param", 1.0 if value is None else value, described(element))
        if self._varies(key):
            quantity.kind = "let" if key in self.assigned else "state"
        if key in self.rates:
            quantity.change = self.formula(self.rates[key], factor)
        self.system.quantities[name] = quantity
        return quantity

    def _species(self, species: Any, group: str) -> None:
        """Add a species' amount and its concentration, one of them as a `let` of the other."""
        key, size = species.getId(), self.spelt[species.getCompartment()]
        amount, concentration = self.spelt[key], self._concentration[key]
        is_ruled, value = concentration in self.ruled_concentrations, None
        if species.isSetInitialAmount():
            value = over(species.getInitialAmount(), size if is_ruled else 1.0)
        elif species.isSetInitialConcentration():
            value = times(species.getInitialConcentration(), 1.0 if is_ruled else size)
        quantity = self._declare(species, 0.0 if value in (call("*", 0.0, size), call("/", 0.0, size)) else value)
        if not (species.getBoundaryCondition() or species.getConstant() or key in self.assigned or key in self.rates):
            quantity.kind, quantity.group = "compartment", group
        other = Quantity(
            "let", times(concentration, size) if is_ruled else over(amount, size), group=group * (not is_ruled)
        )
        self.system.quantities[amount if is_ruled else concentration] = other

    def _untangle_sizes(self) -> None:
        """Rewrite initial assignments to use a species' given concentration, where its compartment's size needs it.

        Otherwise the size would read the concentration, which is the amount over that size.
        """
        quantities = self.system.quantities
        for key, concentration in self._concentration.items():
            species, own_rule = self.elements[key], self.initial.get(key)
            if concentration not in self.concentrations.amounts or species.getCompartment() not in self.initial:
                continue
            if own_rule is None and not species.isSetInitialConcentration():
                continue
            amount, size = self.concentrations.amounts[concentration]
            given = species.getInitialConcentration() if own_rule is None else self.math(own_rule, self.scope)
            readers = self.system.readers([amount], ("let", "param", "state", "compartment"))
            for other, rule in self.initial.items() if size in readers else ():
                if concentration in reads(formula := self.math(rule, self.scope)):
                    name, factor = self.target(other, rule)
                    quantities[name].value = times(substituted(formula, {concentration: given}), factor)

    def _reaction(self, reaction: Any) -> None:
        """Add a reaction's flows and its local parameters."""
        key, system, law = reaction.getId(), self.system, reaction.getKineticLaw()
        name = self.spelt[key]
        if reaction.isSetFast() and reaction.getFast():
            self.document.refuse(f"the fast reaction `{key}`", reaction, "give it a large rate instead")
        if law is None or not law.isSetMath():
            self.document.refuse(f"the reaction `{key}`, which has no kinetic law,", reaction, "give it one")
            system.quantities[name] = Quantity("let", 0.0)
            return
        scope = dict(self.scope)
        for local in law.getListOfLocalParameters() if self.document.level > 2 else law.getListOfParameters():
            own = scope[local.getId()] = self.names.fresh(f"{key}_{self.math.identifier(local.getId(), local)}")
            system.quantities[own] = Quantity("param", float(local.getValue()), described(local))
            if not local.isSetValue():
                self._without_value[own] = local
        value = self.concentrations.in_amounts(self.math(law, scope))
        numbers, formulas = self._counts(reaction)
        if numbers:
            system.flows[name] = Reaction(numbers, value, described(reaction))
        else:
            system.quantities[name] = Quantity("let", value, described(reaction))
        for number, (species, sign, count) in enumerate(formulas):
            system.flows[hidden_name(f"{name} {number}")] = Reaction({species: sign}, times(count, name))

    def _counts(self, reaction: Any) -> tuple[dict[str, float], list[tuple[str, float, Formula]]]:
        """Give a reaction's net change of each species where that is a number, and the others as formulas.

        Each of those is (species, sign, formula), and needs a flow of its own.
        """
        numbers, formulas = defaultdict[str, float](float), []
        for party, sign in _participants(reaction):
            species = self.model.getSpecies(party.getSpecies())
            if species is None:
                self.document.invalid(f"`{reaction.getId()}` names a species that is not declared", party)
            count, name = self._stoichiometry(party), self.spelt[species.getId()]
            if species.getBoundaryCondition():
                continue
            if self.system.quantities[name].kind != "compartment":
                self.document.invalid(f"a reaction changes `{species.getId()}`, which is constant or has a rule", party)
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                count = times(count, self.target(factor, species)[0])
            if isinstance(count, float) and math.isfinite(count):
                numbers[name] += sign * count
            else:
                formulas.append((name, sign, count))
        return {name: float(f"{count:.15g}") for name, count in numbers.items() if count}, formulas

    def _stoichiometry(self, party: Any) -> Formula:
        """Give a participant's stoichiometry: a number, a formula, or the name of a quantity."""
        key, count = party.getId(), None
        if party.isSetStoichiometryMath() and party.getStoichiometryMath().isSetMath():
            count = self.formula(party.getStoichiometryMath())
        elif self.document.level < 3 or party.isSetStoichiometry():
            count = party.getStoichiometry() / party.getDenominator()
        if key:
            quantity = self._declare(party, count)
            if count is None or self._varies(key) or key in self.initial:
                return self.spelt[key]
            quantity.kind, quantity.comment = "let", "a stoichiometry, which its flow states too"
        elif count is None:
            self.document.refuse(f"the stoichiometry of `{party.getSpecies()}`, which is not set,", party, "set it")
        return 1.0 if count is None else count

    def _outputs(self) -> tuple[str, ...]:
        """Choose the default outputs: the species and whatever else varies."""
        species = [each.getId() for each in self.model.getListOfSpecies()]
        keys = [*species, *(key for key in self.elements if self._varies(key))] or list(self.elements)
        return tuple(dict.fromkeys(self.spelt[key] for key in keys))


def _participants(reaction: Any) -> list[tuple[Any, float]]:
    """List a reaction's reactants with the sign -1, and its products with 1."""
    sides = (reaction.getListOfReactants(), -1.0), (reaction.getListOfProducts(), 1.0)
    return [(party, sign) for side, sign in sides for party in side]
