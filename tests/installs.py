"""Install navfilter in each way that users do, and import it beside their own `app` and `filters`.

Run it as `python -m tests.installs`. The dependencies are those of the running Python, so it downloads only
the build backend. tests/test_imports.py makes the same checks of the checkout.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]

BESIDE_THE_USERS = """
import app, filters, navfilter
assert (app.MINE, filters.MINE) == (True, True)
model = navfilter.Model.parse({"dynamics": {"type": "constant", "axes": 1}})
assert len(model.states) == 1 and navfilter.Client and navfilter.adjustment.adjust and navfilter.gravimetry
import navfilter.app.server, sys
assert sys.modules["app"] is app and sys.modules["filters"] is filters
"""
OLD_NAMES = """
import filters, filters.adjustment, filters.gravimetry, app.client, navfilter
from app.cli import main
from filters.errors import FilterError
for old in (filters, app.client):
    for name in old.__all__:
        assert getattr(old, name) is getattr(navfilter, name), name
assert filters.adjustment is navfilter.adjustment and filters.gravimetry is navfilter.gravimetry
assert FilterError is navfilter.FilterError and main is navfilter.app.cli.main
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_imports(python, folder, environment):
    """`folder` is empty, and becomes the user's project."""
    options = {"cwd": folder, "env": environment}
    run(python, "-c", OLD_NAMES, **options)
    for name in ("app", "filters"):
        (folder / f"{name}.py").write_text("MINE = True\n")
    run(python, "-c", BESIDE_THE_USERS, **options)
    run(python, "-m", "navfilter", "example", "ship", **options)
    assert (folder / "ship.csv").is_file()


def docker_context(folder):
    """What the Dockerfile's build stage copies."""
    folder.mkdir()
    for line in re.findall(r"^COPY (?!--)(.+)", (ROOT / "docker/Dockerfile").read_text(), re.M):
        *sources, target = line.split()
        for source in (ROOT / name for name in sources):
            if source.is_dir():
                shutil.copytree(source, folder / target, symlinks=True)
            else:
                shutil.copy(source, folder / target)
    return folder


def main():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory(prefix="navfilter-installs-") as temporary:
        scratch = Path(temporary)
        run(sys.executable, "-m", "build", "--outdir", scratch, ROOT)  # the wheel is built from the sdist
        ways = {
            "wheel": [next(scratch.glob("*.whl"))],
            "editable": ["--editable", ROOT],
            "Dockerfile": [docker_context(scratch / "context")],
        }
        if (ROOT / ".git").exists():
            ways["git"] = [f"git+{ROOT.as_uri()}@{run('git', 'rev-parse', 'HEAD', cwd=ROOT).strip()}"]
        for way, source in ways.items():
            venv.create(home := scratch / way, symlinks=True)
            python, site = home / "bin/python", next(home.glob("lib/*/site-packages"))
            (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
            install = ("-m", "pip", "install", "--no-deps", "--no-compile", "--ignore-installed")
            run(python, *install, *source, env=environment, cwd=scratch)
            (project := home / "project").mkdir()
            check_imports(python, project, environment)
            run(home / "bin/navfilter", "--version", cwd=project, env=environment)
            found = run(
                python, "-c", "import navfilter; print(navfilter.__file__)", cwd=project, env=environment
            )
            assert Path(found).is_relative_to(ROOT if way == "editable" else site), found
            print(f"{way}: installs and imports")


if __name__ == "__main__":
    main()
