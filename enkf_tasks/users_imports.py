"""The user's own modules that a model or an operator imports, found without running it."""

import ast
from collections.abc import Iterator, Sequence
from pathlib import Path


def module_files(name: str, roots: Sequence[Path]) -> Iterator[Path]:
    """The files below the roots that importing a dotted name would run."""
    parts = name.split(".") if name else []
    for root in roots:
        for length in range(1, len(parts) + 1):
            path = root.joinpath(*parts[:length])
            yield from (each for each in (path / "__init__.py", Path(f"{path}.py")) if each.is_file())


def _imported_by(path: Path, roots: Sequence[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        # Loading it will tell the user so.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for each in node.names:
                yield from module_files(each.name, roots)
        elif isinstance(node, ast.ImportFrom):
            within = list(path.parents)[node.level - 1 : node.level] if node.level else roots
            for each in node.names:
                yield from module_files(f"{node.module or ''}.{each.name}".lstrip("."), within)


def imported_files(code: str, base: Path) -> list[Path]:
    """For `file.py:function` or `module:function`: all that it leads to beside it, but for `file.py`."""
    module = code.rpartition(":")[0]
    named = [base / module] if module.endswith(".py") else []
    roots = [path.parent for path in named] or [base]
    found = [path for path in named if path.is_file()] if named else list(module_files(module, roots))
    for path in found:
        found += [each for each in dict.fromkeys(_imported_by(path, roots)) if each not in found]
    return [path for path in found if path not in named]
