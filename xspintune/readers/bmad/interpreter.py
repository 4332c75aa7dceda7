"""Carrying out the statements of a Bmad file."""

import re

from ..limits import Limits
from ..line_choice import choose_line
from ..reference_particle import Beam
from .attribute_setting import attribute_of, set_from_text
from .controllers import apply_controllers
from .definitions import Definition
from .layout import Layout, Placed
from .line_expansion import NAME, Line, expand, lines_in, members_of
from .model import LORDS, Model
from .parameters import OWNERS
from .selection import Selection, is_single_name
from .statements import INERT_COMMANDS, Statement, braced, located, shortened, split_at_commas
from .vocabulary import CLASSES, CONTROLLERS, class_named, is_dependent, suggestion

_SET = re.compile(r"\+?(?P<who>[^=\[]+)\[(?!multipass)(?P<what>[^\]]+)\]\s*=(?P<value>.*)")
_CONSTANT = re.compile(rf"(?P<redef>redef\s*:\s*)?(?P<name>{NAME})\s*=(?P<value>.*)")
_LINE = re.compile(
    rf"(?P<name>{NAME})\s*(?:\((?P<arguments>[^)]*)\))?\s*:\s*"
    r"(?P<kind>list|line(?:\[multipass\])?)\s*=\s*\((?P<members>.*)\)"
)
_ELEMENT = re.compile(rf"(?P<name>{NAME})\s*:\s*(?P<parent>{NAME})\s*(?P<rest>(?:[,=].*)?)")
_COMMAND = re.compile(r"(?P<word>\w+)(?![\w.#\\]|\s*[=:\[])[\s,]*(?P<rest>.*)")
_REFUSED_COMMANDS = (
    *("slice_lattice", "merge_elements", "combine_elements", "combine_consecutive_elements"),
    "remove_elements",
)


class Interpreter:
    def __init__(self, sequence: str | None, requested: Beam, limits: Limits) -> None:
        self.model = Model(requested)
        self.first_draw = ""  # where a random number is first drawn
        self._sequence, self._limits = sequence, limits
        self._branches: list[str] = []
        self._superimposes = True
        # In their order, with None for the elements that may yet be told to be superimposed.
        self._superpositions: list[tuple[str, Definition | None]] = []

    def run(self, statement: Statement) -> None:
        with located(statement.where):
            self._run(*statement)
        if self.model.draws and not self.first_draw:
            self.first_draw = statement.where

    def finish(self, where: str) -> Model:
        with located(where):
            if not self.model.is_expanded:
                self._expand(where)
            apply_controllers(self.model, is_final=True)
            self.model.layout.finish()
        return self.model

    def _run(self, text: str, where: str) -> None:
        command = _COMMAND.fullmatch(text)
        if command and self._obeys(command["word"], command["rest"], where):
            return
        if found := _SET.fullmatch(text):
            self._set(*(part.strip() for part in found.groups()), where)  # type: ignore[call-arg]
        elif found := _CONSTANT.fullmatch(text):
            self.model.define_constant(found["name"], found["value"].strip(), bool(found["redef"]))
        elif found := _LINE.fullmatch(text):
            self._require_new(found["name"])
            arguments = tuple((found["arguments"] or "").replace(",", " ").split())
            line = Line(members_of(found["members"]), where, found["kind"], arguments)
            self.model.lines[found["name"]] = line
        elif (found := _ELEMENT.fullmatch(text)) and found["parent"] not in ("line", "list"):
            self._define(found["name"], found["parent"], found["rest"], where)
        else:
            split_at_commas(text)  # a bracket that is left open is the likeliest cause
            raise ValueError(
                f"`{shortened(text)}` is no statement of Bmad. Look for a missing comma, or for a "
                "line above that should end with &."
            )

    def _obeys(self, word: str, rest: str, where: str) -> bool:
        model = self.model
        if word == "use":
            self._use(rest.replace(",", " ").split())
        elif word == "beam":
            for name, _, value in (item.partition("=") for item in split_at_commas(rest) if item):
                model.parameters.set("beam", name.strip(), value.strip(), where)
        elif word == "superimpose":
            self._add_superposition(split_at_commas(rest), where)
        elif word == "expand_lattice":
            if not model.is_expanded:
                self._expand(where)
                apply_controllers(model, is_final=False)
        elif word == "no_superimpose":
            self._superimposes = False
        elif word == "undefined_vars_evaluate_to_zero":
            model.undefined_is_zero = True
        elif word == "start_branch_at":
            if not model.is_expanded:
                raise ValueError("start_branch_at needs an expand_lattice before it. Add one.")
            index = model.selection.index(rest.removeprefix("move_end_marker").strip(), False)
            model.layout.start_at(max(index, 1), rest.startswith("move_end_marker"))
        elif word in _REFUSED_COMMANDS:
            raise ValueError(f"{word} is not carried out. Write the line as it should be instead.")
        else:
            return word in INERT_COMMANDS
        return True

    def _use(self, branches: list[str]) -> None:
        if self.model.is_expanded or not branches:
            raise ValueError("use needs a line, and must come before expand_lattice. Correct it.")
        self._branches = branches

    def _require_new(self, name: str) -> None:
        if first := self.model.definitions.get(name) or self.model.lines.get(name):
            raise ValueError(f"{name} is defined already ({first.where}). Rename one of the two.")

    def _define(self, name: str, parent: str, rest: str, where: str) -> None:
        model = self.model
        self._require_new(name)
        if parent in model.definitions:
            element = model.definition_of(parent).copy()
            element.name, element.where = name, where
        elif kind := class_named(parent):
            element = Definition(name, kind, where, model.parameters)
        else:
            hint = suggestion(parent, [*CLASSES, *model.definitions])
            raise ValueError(f"{parent} is no element, and no single class starts so. {hint}")
        model.definitions[name] = model.being_set = element
        slaves, *items = split_at_commas(rest)
        if slaves and element.kind not in LORDS:
            raise ValueError(f"A comma must follow {parent}. Write it in place of the =.")
        if slaves:
            element.slaves = tuple(braced(slaves[1:].strip()))
        for item in items:
            if not item:
                raise ValueError(f"{name} has a comma with nothing after it. Remove it.")
            set_from_text(element, item, model, where)
        self._superpositions.append((name, None))
        self._superimpose_if_expanded()

    def _set(self, who: str, what: str, text: str, where: str) -> None:
        model = self.model
        if who in OWNERS or who in model.lines:
            return model.parameters.set(who, what, text, where)
        changed: dict[Definition, Definition] = {}  # so that equal occurrences stay one
        targets, is_set = model.targets(who, in_line_only=False), False
        for target in targets:
            old = target.definition if isinstance(target, Placed) else target
            name = attribute_of(old, what)
            if (name is None or is_dependent(old.kind, name)) and not is_single_name(who):
                continue
            draws, is_set = model.draws, True
            if (new := changed.get(old)) is None:
                model.being_set = new = old.copy() if isinstance(target, Placed) else old
                set_from_text(new, f"{what}={text}", model, where)
            if isinstance(target, Placed):
                model.layout.redefine(target, new)
                if draws == model.draws:
                    changed[old] = new
        if targets and not is_set and not self._is_attribute(what):
            raise ValueError(f"None of the elements {who} has the attribute {what}. Check it.")
        if model.is_expanded and what.startswith("sup"):
            raise ValueError("superimpose cannot be set after expand_lattice. Set it before.")
        return None

    def _is_attribute(self, word: str) -> bool:
        parameters = self.model.parameters
        return any(attribute_of(Definition("", kind, "", parameters), word) for kind in CLASSES)

    def _expand(self, where: str) -> None:
        model = self.model
        lines = [name for name, line in model.lines.items() if line.kind != "list"]
        parts = {name for line in model.lines.values() for name in lines_in(line.members)}
        wanted = self._sequence or next(iter(self._branches), None)
        name = choose_line(wanted, lines, [name for name in lines if name not in parts])
        model.parameters.line = name
        elements = {n: each for n, each in model.definitions.items() if each.kind not in LORDS}
        entries = expand(name, model.lines, elements, self._limits)
        settled = {n: self._settled(n) for n in dict.fromkeys(entry.element for entry in entries)}
        placed = [Placed(e.tag + e.element, settled[e.element], e.is_reflected) for e in entries]
        beginning, end = (
            Placed(each, Definition(each, "marker", where, model.parameters, is_settled=True))
            for each in ("beginning", "end")
        )
        if placed and placed[-1].name != "end" and not model.parameters.number("no_end_marker"):
            placed.append(end)
        model.layout = Layout(beginning, placed, model.variables)
        model.selection = Selection(model.layout, name, self._branches)
        model.is_expanded = True
        self._superimpose_if_expanded()
        model.layout.drop_null_elements()

    def _settled(self, name: str) -> Definition:
        element = self.model.definition_of(name).copy()
        with located(element.where):
            element.settle()
        return element

    def _add_superposition(self, items: list[str], where: str) -> None:
        how, name = Definition("superimpose", "marker", where, self.model.parameters), ""
        for item in items:
            if found := re.fullmatch(r"element\s*=\s*(.*)", item):
                name = found[1]
            else:
                set_from_text(how, item, self.model, where)
        self._superpositions.append((name, how))
        self._superimpose_if_expanded()

    def _superimpose_if_expanded(self) -> None:
        if not self.model.is_expanded:
            return
        definitions, layout = self.model.definitions, self.model.layout
        wanted = [
            (name, how or definitions[name])
            for name, how in self._superpositions
            if self._superimposes and (how or definitions[name].flag("superimpose"))
        ]
        self._superpositions = []
        if not wanted:
            return
        layout.survey()
        last = {name: number for number, (name, _) in enumerate(wanted)}
        for number, (name, how) in enumerate(wanted):
            with located(how.where):
                reference = how.word("reference", "beginning")
                if reference not in layout.by_name and last.get(reference, 0) > number:
                    raise ValueError(f"{reference} is not yet in its place. Superimpose it first.")
                self._superimpose(name, reference, how)
        if any(definitions[name].kind == "null_ele" for name in last):
            layout.drop_null_elements()

    def _superimpose(self, name: str, reference: str, how: Definition) -> None:
        model = self.model
        if name not in model.definitions or model.definitions[name].kind in (*LORDS, "drift"):
            raise ValueError(f"`{name}` is no element that can be superimposed. Check its name.")
        if "reference" not in how.settings and not model.selection.is_first_branch:
            return
        targets = model.targets(reference, in_line_only=True)
        if is_single_name(reference) and any(isinstance(each, Definition) for each in targets):
            kinds = " or ".join(CONTROLLERS)
            raise ValueError(f"The reference {reference} is an {kinds}. Name the element itself.")
        places = [each for each in targets if isinstance(each, Placed)]
        self._limits.require_size(model.parameters.line, len(model.layout.segments) + len(places))
        element = self._settled(name)
        for place in places:
            model.variables.freeze(how.given("offset"), f"the place of {name}")
            model.variables.freeze(element.length(), f"the place of {name}")
            model.layout.superimpose(Placed(name, element), place, how)
