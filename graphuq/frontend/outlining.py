"""Moves each statement that branches inside a loop into a function of its own.

Paths are joined as a function returns. So the branches of successive steps then add, where inline they would multiply.
"""

import ast
import functools
import linecache
import types
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

NAME = "<branch>"
# A statement with one of these would mean something else in another function, or binds a name that is no ast.Name.
_LEAVING = (ast.Return, ast.Break, ast.Continue, ast.Yield, ast.YieldFrom, ast.Await)
_BINDING = (ast.Delete, ast.AnnAssign, ast.Nonlocal, ast.alias, ast.ExceptHandler, ast.Match)
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_READ_THE_FRAME = {"locals", "vars", "dir", "eval", "exec"}


@functools.lru_cache(maxsize=4096)
def outlined_code(code: types.CodeType, file: str) -> types.CodeType | None:
    """Return None if there is no such statement, or no source that compiles to exactly this code."""
    if code.co_name.startswith("<"):
        return None
    # Python has already given the source's warnings once.
    with suppress(SyntaxError, ValueError, RecursionError), warnings.catch_warnings(action="ignore"):
        module = ast.parse("".join(linecache.getlines(file)))
        own = [statement for statement in module.body if _first_line(statement) <= code.co_firstlineno][-1:]
        for tree in (module, ast.Module(own, [])):  # a notebook compiles each statement alone
            if _compiled(tree, code) == code:
                definition = next((node for node in ast.walk(tree) if _defines(node, code)), None)
                moved = isinstance(definition, ast.FunctionDef) and _outline(definition, code)
                found = _compiled(ast.fix_missing_locations(tree), code) if moved else None
                return found if found and found.co_freevars == code.co_freevars else None
    return None


def _first_line(statement: ast.stmt) -> int:
    return min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))


def _defines(node: ast.AST, code: types.CodeType) -> bool:
    return isinstance(node, ast.FunctionDef) and (node.name, _first_line(node)) == (code.co_name, code.co_firstlineno)


def _compiled(tree: ast.Module, like: types.CodeType) -> types.CodeType | None:
    pending = [compile(tree, like.co_filename, "exec", dont_inherit=True)]
    for code in pending:
        if (code.co_qualname, code.co_firstlineno) == (like.co_qualname, like.co_firstlineno):
            return code
        pending += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return None


def _outline(definition: ast.FunctionDef, code: types.CodeType) -> bool:
    """Rewrite a function in place, and tell whether anything moved."""
    variables, uses, shared = {*code.co_varnames, *code.co_cellvars}, _names(definition), set[str]()
    uses.update(node.arg for node in ast.walk(definition.args) if isinstance(node, ast.arg))
    mangled = any(name.startswith("__") for name in uses)  # in a class, the code has another name for it
    if mangled or _READ_THE_FRAME & uses.keys() or any(isinstance(node, ast.Global) for node in ast.walk(definition)):
        return False
    places = list(_branching(definition, False))
    for block, statement in places:
        own = _names(statement)
        stored = {n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        # A name that occurs nowhere else stays private, since a path that skips it has no value to join. If it does
        # carry a value from step to step, reading it fails and the function runs as a solver.
        outer = {name for name in stored if name in code.co_freevars or (name in variables and uses[name] > own[name])}
        shared |= outer & variables
        body = [*([ast.Nonlocal(sorted(outer))] if outer else []), statement]
        function, call = ast.parse("def _(): pass\n_()").body
        function.name, function.body, call.value.func.id = NAME, body, NAME  # type: ignore[attr-defined]
        for node in (function, *ast.walk(call)):
            ast.copy_location(node, statement)
        place = block.index(statement)
        block[place : place + 1] = function, call
    # An annotation keeps a name local to the function, without giving it a value.
    definition.body += [ast.AnnAssign(ast.Name(name, ast.Store()), ast.Constant(0), None, 1) for name in sorted(shared)]
    return bool(places)


def _names(node: ast.AST) -> Counter[str]:
    return Counter(inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name))


def _branching(parent: ast.AST, in_loop: bool) -> Iterator[tuple[list[ast.stmt], ast.stmt]]:
    """Yield the largest statements in a loop that branch, hold no loop and can be moved, each with its block."""
    in_loop = in_loop or isinstance(parent, ast.For | ast.While)
    for block in (getattr(parent, field, []) for field in ("body", "orelse")):
        for statement in block:
            nodes = list(ast.walk(statement))
            fixed = any(isinstance(node, (*_LEAVING, *_BINDING, *_SCOPES, ast.For, ast.While)) for node in nodes)
            if in_loop and not fixed and "super" not in _names(statement):
                if any(map(_branches, nodes)):
                    yield block, statement
            elif not isinstance(statement, _SCOPES):
                yield from _branching(statement, in_loop)


def _branches(node: ast.AST) -> bool:
    return isinstance(node, ast.If | ast.IfExp | ast.BoolOp) or (isinstance(node, ast.Compare) and len(node.ops) > 1)
