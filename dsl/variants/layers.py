"""The symbol table, built in layers: each base, the model's own file, and then the variants that a scenario holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

from ..diagnostics import Diagnostic, Span, suggest
from ..syntax import show, tree

T = TypeVar("T")
Item: TypeAlias = tree.Statement | tree.Setting
Key: TypeAlias = tuple[str, str]  # a namespace, and a name in it

_NAMESPACES = {"next": "rule", "change": "rule", "scenario": "control"}
_NAMESPACES |= dict.fromkeys(["param", "let", "output", "state", "dim", "compartments", "flow", "data"], "value")
_FORMULAS = ("param", "let", "output", "state")  # one of these may replace another


class Stratum(NamedTuple):
    """A dimension that `stratify` added to a declaration, and the shares by which it splits the value."""

    dim: tree.Word
    shares: tree.Expr | None
    layer: int


class Entry(NamedTuple):
    """One declaration. A block's settings, compartments and flows are entries of their own."""

    item: Item
    layer: int  # where it was first declared
    written: int  # where it was last replaced
    group: str = ""  # of a compartment
    phase: tree.Phase | None = None  # of a flow in a `then` block
    strata: tuple[Stratum, ...] = ()
    original: Item | None = None  # what it replaced


class SymbolTable:
    """The declarations in force, once every `extends`, `replace`, `remove` and `stratify` has been applied."""

    def __init__(self) -> None:
        self.entries: dict[int, Entry] = {}  # in the order written
        self.layers: dict[str, int] = {}  # of each file
        self.errors: list[Diagnostic] = []
        self.lost: frozenset[str] = frozenset()  # names that an error has hidden, and that must cause no other
        self.time_span: Span | None = None
        self._numbers: dict[Key, tuple[int, ...]] = {}
        self._count = self._layer = 0

    def extended(self, statements: Iterable[tree.Statement], file: str = "", lost: Iterable[str] = ()) -> SymbolTable:
        """Return a copy with these statements applied as one more layer. Their order does not matter."""
        new = SymbolTable()
        new.entries, new._numbers, new.errors = dict(self.entries), dict(self._numbers), list(self.errors)
        new._count, new._layer, new.time_span = self._count, self._layer + 1, self.time_span
        new.layers, new.lost = {file: new._layer} | self.layers, self.lost.union(lost)
        listed = list(statements)
        removals = [each for each in listed if isinstance(each, tree.Remove) and not new._remove(each)]
        for header in [each for each in listed if isinstance(each, tree.Header)][1:]:
            new._fail("E0202", "a file has one `model` line", header.span, "remove this one")
        for statement in listed:
            if not isinstance(statement, tree.Header | tree.Remove | tree.Replace | tree.Stratify):
                new._declare(statement)
        for statement in listed:
            if isinstance(statement, tree.Replace):
                new._replace(statement.statement)
        for removal in removals:
            if not new._remove(removal):
                new._report_absent("remove", _removed_key(removal), removal.target.span)
        new._stratify([each for each in listed if isinstance(each, tree.Stratify)])
        return new

    def find(self, namespace: str, name: str) -> Entry | None:
        """Look a name up in a namespace, such as `value`, `fn`, `control` or `time`."""
        numbers = self._numbers.get((namespace, name))
        return self.entries[numbers[0]] if numbers else None

    def names(self, namespace: str) -> list[str]:
        """List the names that are declared in a namespace."""
        return [name for (kind, name), numbers in self._numbers.items() if kind == namespace and numbers]

    def of_type(self, kind: type[T]) -> list[T]:
        """List the declarations that are nodes of this class, in the order written."""
        return [entry.item for entry in self.entries.values() if isinstance(entry.item, kind)]

    def members(self, group: str) -> tuple[str, ...]:
        """List the names of a group's compartments."""
        return tuple(_own_key(self.entries[number].item)[1] for number in self._numbers.get(("member", group), ()))

    def _fail(self, code: str, message: str, span: Span, hint: str) -> None:
        self.errors.append(Diagnostic(code, message, span, hint))

    def _declare(self, statement: tree.Statement) -> None:
        match statement:
            case tree.Time(settings, span):
                if self.time_span:
                    hint = "write `replace time { ... }` with the entries that change"
                    return self._fail("E0202", "`time` is declared twice", span, hint)
                self.time_span = span
                for setting in settings:
                    self._add(setting)
            case tree.Compartments(name, dims, members):
                old = self.find("value", name.name)
                if not (old and isinstance(old.item, tree.Compartments) and old.layer < self._layer):
                    self._add(statement)
                else:
                    self._check_same_dims(name, dims, old)
                for member in members:
                    self._add(member, group=name.name)
            case tree.Phase(items):
                self._add(statement)
                for flow in items:
                    if isinstance(flow, tree.Flow):
                        self._add(flow, phase=statement)
            case tree.Names("output" | "data" | "fast", names):
                for word in names:
                    self._add(statement._replace(names=(word,)))
            case _:
                self._add(statement)

    def _add(self, item: Item, group: str = "", phase: tree.Phase | None = None) -> None:
        """Add a declaration as a new entry, or report that it clashes with an earlier one."""
        entry = Entry(item, self._layer, self._layer, group, phase)
        key = _own_key(item)
        olds = [self.entries[number] for number in self._numbers.get(key, ())]
        if key[0] in ("ends", "given"):  # these may repeat within a file, or for other cells
            whole = isinstance(item, tree.Flow | tree.Given) and not item.where and not phase
            olds = [old for old in olds if whole and old.layer < self._layer and not old.phase]
        if olds and key[0] not in ("trigger", "shown", "fast"):
            place = olds[0].item.span
            hint = "choose another name, or remove one"
            if olds[0].layer < self._layer:
                hint = "start with `replace` to change it" + ", or name it to add another" * (key[0] == "ends")
            said = f"`{key[1]}` already has a rule" if key[0] == "rule" else f"`{key[1]}` is already declared"
            where = f"line {place.line}" + f" of {place.file}" * (place.file != item.span.file)
            return self._fail("E0202", f"{said}, on {where}", _name_span(item), hint)
        self._count += 1
        self._put(self._count, entry)

    def _put(self, number: int, entry: Entry | None) -> None:
        """Store the entry with this number, or delete it for None, keeping the index of names up to date."""
        if number in self.entries:
            for key in _keys(self.entries[number]):
                self._numbers[key] = tuple(other for other in self._numbers[key] if other != number)
        if entry is None:
            del self.entries[number]
            return
        self.entries[number] = entry
        for key in _keys(entry):
            self._numbers[key] = tuple(sorted((*self._numbers.get(key, ()), number)))

    def _replace(self, statement: tree.Statement) -> None:
        match statement:
            case tree.Time(settings, span):
                self.time_span = self.time_span or span
                for setting in settings:
                    if self.find("time", setting.name.name):
                        self._substitute(setting)
                    else:
                        self._add(setting)
            case tree.Compartments(name, _, members):
                self._substitute(statement, repeatable=True)
                for member in members:
                    self._substitute(member, name.name)
            case tree.Names("output" | "data" | "fast" as kind):
                for number, entry in list(self.entries.items()):
                    if isinstance(entry.item, tree.Names) and entry.item.kind == kind:
                        self._put(number, None)
                self._declare(statement)
            case _:
                self._substitute(statement)

    def _substitute(self, item: Item, group: str = "", repeatable: bool = False) -> None:
        """Put an item in the place of the declaration of the same name, which keeps its dimensions and description."""
        key, span = _own_key(item), _name_span(item)
        number = self._unique_number(key, span)
        if number is None:
            return self._report_absent("replace", key, span)
        entry = self.entries[number]
        old, kinds = entry.item, (kind_of(entry.item), kind_of(item))
        if entry.group != group or (key[0] == "value" and kinds[0] != kinds[1] and not set(kinds) <= set(_FORMULAS)):
            how = f"compartments {entry.group} {{ {key[1]} = ... }}" if entry.group else f"{kinds[0]} {key[1]} ..."
            return self._fail("E0503", f"`{key[1]}` is not declared like this", span, f"write `replace {how}`")
        if entry.original and entry.written == self._layer and not repeatable:
            message = f"`{key[1]}` is replaced twice: also on line {old.span.line}"
            return self._fail("E0507", message, span, "keep one of them; a sum of scenarios has no order")
        if isinstance(item, tree.Definition | tree.Compartments) and isinstance(old, type(item)):
            self._check_same_dims(item.name, item.dims, entry)
            item = item._replace(dims=old.dims or tuple(d for d in item.dims if d.name not in _strata(entry)))
        if isinstance(item, tree.Definition) and kinds == ("output", "let"):
            item = item._replace(kind="output")
        if isinstance(item, tree.Flow) and isinstance(old, tree.Flow):
            item = item._replace(name=item.name or old.name)
        if getattr(item, "description", None) == "":
            item = item._replace(description=getattr(old, "description", ""))
        strata = tuple(stratum._replace(shares=None) for stratum in entry.strata)
        self._put(number, entry._replace(item=item, written=self._layer, strata=strata, original=entry.original or old))

    def _check_same_dims(self, name: tree.Word, dims: tuple[tree.Word, ...], old: Entry) -> None:
        before = [word.name for word in getattr(old.item, "dims", ())]
        free = kind_of(old.item) in ("let", "output") and not before
        if dims and not free and [word.name for word in dims] not in (before, before + _strata(old)):
            hint = f"leave them out here; to add one, write `stratify {name.name} by ...`"
            self._fail("E0504", f"`{name.name}` keeps the dimensions that it was declared with", dims[0].span, hint)

    def _unique_number(self, key: Key, span: Span) -> int | None:
        """Give the number of the entry that goes by this key, or None, and report an error if several do."""
        numbers = self._numbers.get(key, ())
        unnamed = [number for number in numbers if _own_key(self.entries[number].item) == key]
        if len(unnamed or numbers) > 1:
            message = f"more than one statement goes by `{key[1]}`"
            self._fail("E0503", message, span, "give the one you mean a name, and use that")
        return next(iter(unnamed or numbers), None)

    def _report_absent(self, verb: str, key: Key, span: Span) -> None:
        if not self.lost.intersection([*key[1].split(), "extends"]):
            hint = suggest(key[1], self.names(key[0]), "leave out `replace` to declare it" * (verb == "replace"))
            self._fail("E0503", f"there is no `{key[1]}` to {verb}", span, hint or "remove this line")
        self.lost |= {key[1]} if verb == "replace" else set()

    def _remove(self, removal: tree.Remove) -> bool:
        """Apply a `remove` statement, and tell whether its target was found."""
        key = _removed_key(removal)
        doomed = self._numbers.get(("shown", key[1]), ()) if removal.kind == "output" else ()
        if (number := self._unique_number(key, removal.target.span)) is not None:
            entry = self.entries[number]
            kind = "compartments" if entry.group else kind_of(entry.item)
            if key[0] != "value" or kind == removal.kind:
                doomed += (number, *(self._numbers.get(("member", key[1]), ()) if key[0] == "value" else ()))
            elif not doomed:
                message = f"`{key[1]}` is not declared with `{removal.kind}`"
                self._fail("E0503", message, removal.target.span, f"write `remove {kind} {key[1]}`")
        for each in doomed:
            self._put(each, None)
        return bool(doomed) or number is not None

    def _stratify(self, statements: list[tree.Stratify]) -> None:
        """Apply `stratify` statements, reporting names that are unknown or that cannot gain a dimension alone."""
        for statement in statements:
            listed = {word.name for word in statement.names}
            for word in statement.names:
                entry = self.find("value", word.name)
                if entry is None:
                    if not self.lost & {word.name, "extends"}:
                        hint = suggest(word.name, self.names("value"), "declare it first")
                        self._fail("E0201", f"unknown name `{word.name}`", word.span, hint)
                elif not isinstance(entry.item, tree.Definition | tree.Compartments):
                    message = f"`{word.name}` is not a variable or parameter"
                    self._fail("E0504", message, word.span, "flows take their dimensions from their ends")
                elif not entry.group:
                    self._add_stratum(word, statement)
                elif listed.issuperset(members := self.members(entry.group)):
                    if word.name == members[0] and entry.group not in listed:
                        self._add_stratum(tree.Word(entry.group, word.span), statement)
                else:
                    message = f"`{word.name}` shares its dimensions with the rest of `{entry.group}`"
                    self._fail("E0504", message, word.span, f"stratify `{entry.group}` as a whole")

    def _add_stratum(self, word: tree.Word, statement: tree.Stratify) -> None:
        """Add a `stratify`'s dimension to one name and to its members, unless it has that dimension already."""
        numbers = self._numbers["value", word.name] + self._numbers.get(("member", word.name), ())
        whole = self.entries[numbers[0]]
        if statement.dim.name in [dim.name for dim in getattr(whole.item, "dims", ())] + _strata(whole):
            message = f"`{word.name}` already has the dimension `{statement.dim.name}`"
            return self._fail("E0504", message, word.span, "leave it out")
        for number in numbers:
            entry = self.entries[number]
            # A value that the variant itself gives is already that of each cell.
            given = entry.written == self._layer and (entry.original or whole.layer < self._layer)
            stratum = Stratum(statement.dim, None if given else statement.shares, self._layer)
            self.entries[number] = entry._replace(strata=(*entry.strata, stratum))


def _strata(entry: Entry) -> list[str]:
    return [stratum.dim.name for stratum in entry.strata]


def kind_of(item: Item) -> str:
    """Name the kind of a declaration, as in `param`, `compartments` or `flow`."""
    return item.kind if isinstance(item, tree.Definition | tree.Names) else type(item).__name__.lower()


def _name_span(item: Item) -> Span:
    name: tree.Word | None = item.names[0] if isinstance(item, tree.Names) else getattr(item, "name", None)
    return (name or (item.ends if isinstance(item, tree.Flow) else item)).span


def _removed_key(removal: tree.Remove) -> Key:
    namespace = "ends" if isinstance(removal.target, tree.Ends) else _NAMESPACES.get(removal.kind, removal.kind)
    return namespace, show(removal.target)


def _own_key(item: Item) -> Key:
    return next(_keys(Entry(item, 0, 0)), ("", ""))


def _keys(entry: Entry) -> Iterator[Key]:
    """Yield every key under which an entry can be found, its own name first."""
    match item := entry.item:
        case tree.Definition() | tree.Dim() | tree.Compartments():
            yield "value", item.name.name
            if entry.group:
                yield "member", entry.group
        case tree.Flow():
            if item.name:
                yield "value", item.name.name
            yield "ends", show(item.ends)
        case tree.Event():
            yield ("event", item.name.name) if item.name else ("trigger", show(item.trigger))
        case tree.Names("infected"):
            yield "infected", "infected"
        case tree.Names():
            yield {"output": "shown", "fast": "fast"}.get(item.kind, "value"), item.names[0].name
        case tree.Given():
            yield "given", show(item.left)
        case tree.Setting():
            yield "time", item.name.name
        case tree.Function():
            yield "fn", item.name.name
        case tree.Rule():
            yield "rule", item.name.name
        case tree.Observe():
            yield "observe", item.name.name
        case tree.Control() | tree.Combination():
            yield "control", item.name.name
