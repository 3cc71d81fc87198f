"""Undoes and joins the assignments that a branching function makes to objects that existed before its call.

A method such as `account.pay(income)` can then run once for each of its paths, like a function that only returns.
"""

import operator
import types
from typing import Any

from graphuq.errors import TraceError
from graphuq.frontend import objects
from graphuq.frontend.joining import for_caller, is_mutable, owner
from graphuq.frontend.paths import Outcome, Paths

Contents = dict[Any, Any]  # of one object, by index, key or attribute


class SideEffects:
    """The lists, dicts, instances and closures that `given` leads to, and what each path has assigned to them."""

    def __init__(self, given: Any) -> None:
        self.given = given
        self.holders: list[Any] = []
        self.existing = {id(owner(item)): item for item in objects.reachable(given)}
        for item in self.existing.values():
            if type(item) is types.FunctionType and objects.parts_of(item):
                self.holders += item.__closure__ or ()
            elif type(item) is list or isinstance(item, dict) or objects.is_plain_instance(item):
                self.holders.append(item)
        self.before = list(map(_contents, self.holders))
        self.size = len(self.existing) + sum(map(len, self.before))
        self.changes: list[dict[int, Contents]] = []  # by path, and by the holder's place

    def undo(self) -> None:
        after = enumerate(map(_contents, self.holders))
        self.changes.append({place: now for place, now in after if not _is_same(now, self.before[place])})
        for place in self.changes[-1]:
            _assign(self.holders[place], self.before[place])

    def can_join(self, outcomes: list[Outcome]) -> bool:
        for outcome, changes in zip(outcomes, self.changes, strict=True):
            if isinstance(outcome.error, TraceError) or (outcome.error and changes):
                return False
            pairs = ((self.before[place], now) for place, now in changes.items())
            assigned = [value for before, now in pairs for key, value in now.items() if value is not before.get(key)]
            if self._has_second_name(assigned, outcome.value):
                return False
        return True

    def _has_second_name(self, assigned: list[Any], returned: Any) -> bool:
        """Such a name for a mutable value would not lead to the joined copy."""
        names = _mutable_parts(assigned)
        others = self.existing.keys() | _mutable_parts([returned])
        return len(set(names)) < len(names) or not others.isdisjoint(names)

    def joined(self, paths: Paths, outcomes: list[Outcome]) -> Any:
        """Make the assignments, and return or raise, as the call does."""
        places = sorted({place for changes in self.changes for place in changes})
        outcomes = [
            outcome._replace(value=(outcome.value, *(changes.get(place, self.before[place]) for place in places)))
            for outcome, changes in zip(outcomes, self.changes, strict=True)
        ]
        value, *contents = for_caller(paths, outcomes, self.given)
        for place, now in zip(places, contents, strict=True):
            _assign(self.holders[place], now)
        return value


def _mutable_parts(values: list[Any]) -> list[int]:
    """Return the id of each mutable object that they lead to, once for every reference to it."""
    held = (found[1] for item in objects.reachable(values) if (found := objects.parts_of(item)))
    return [id(owner(part)) for parts in held for part in parts if is_mutable(part)]


def _contents(holder: Any) -> Contents:
    if type(holder) is types.CellType:
        return {"cell_contents": objects.cell_value(holder)}
    if type(holder) is list:
        return dict(enumerate(holder))
    return dict(holder) if isinstance(holder, dict) else objects.attributes(holder)


def _is_same(a: Contents, b: Contents) -> bool:
    return list(a) == list(b) and all(map(operator.is_, a.values(), b.values()))


def _assign(holder: Any, contents: Contents) -> None:
    if type(holder) is list:
        holder[:] = contents.values()
    elif isinstance(holder, dict):
        if list(holder) != list(contents):  # otherwise a caller may be iterating over it
            holder.clear()
        for key, value in contents.items():
            holder[key] = value
    else:
        for name in _contents(holder).keys() - contents:
            object.__delattr__(holder, name)
        for name, value in contents.items():
            object.__setattr__(holder, name, value)
