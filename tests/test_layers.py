import ast
from pathlib import Path

import tse_jax

LAYERS = [
    *("errors", "limits", "threads", "grid", "sensors", "solvers", "estimation", "tracking"),
    *("simulation", "studies", "io", "report", "api", "cli"),
]


def test_each_folder_imports_only_from_those_above_it():
    root, upward = Path(tse_jax.__file__).parent, []
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tse_jax"):
                target = [*node.module.split("."), node.names[0].name][1]
                if LAYERS.index(target) > LAYERS.index(layer):
                    upward.append(f"{path.relative_to(root)} imports {node.module}")
    assert upward == []


def test_no_module_needs_unix_to_load():
    unix = {"fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"}
    for path in Path(tse_jax.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Import):
                assert not unix & {alias.name for alias in node.names}, path
            elif isinstance(node, ast.ImportFrom):
                assert node.module not in unix, path


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(tse_jax, name).__doc__ for name in tse_jax.__all__)
