"""The import names, and that whatever is imported is declared."""

import ast
import os
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.installs import ROOT, check_imports


def test_the_new_name_works_beside_a_users_modules_and_the_old_ones_give_the_same_objects(tmp_path):
    check_imports(sys.executable, tmp_path, {**os.environ, "PYTHONPATH": str(ROOT)})


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each for name, some in project["optional-dependencies"].items() if name != "dev" for each in some
    ]
    declared = {canonicalize_name(Requirement(each).name) for each in project["dependencies"] + extras}
    imported = set()
    for file in (*ROOT.glob("app/**/*.py"), *ROOT.glob("filters/**/*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    for name in imported - sys.stdlib_module_names - {"navfilter"}:
        assert declared & set(map(canonicalize_name, providers.get(name, [name]))), name
