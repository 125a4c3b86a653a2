"""Runs the manual. Each page is one test, whose fenced blocks run from top to bottom in an empty folder.

    sh            is run, and must succeed. `navfilter serve` stands for the tests' own server
    python        is run, with the names of the page's earlier blocks
    js            is run in Chromium, as a module
    json, toml    must parse
    text output   each line must be in what the block before it printed; `...` matches anything
    title="NAME"  writes the block to that file
    norun         marks what cannot run in a test. Its navfilter commands and options are still checked

A page gets no data but what its own blocks write.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

from navfilter.app.cli import build, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(
    r"^(?P<indent> *)```(?P<info>[^\n]*)\n(?P<text>.*?)^(?P=indent)```$", re.MULTILINE | re.DOTALL
)
ADDRESS = re.compile(r"(?:127\.0\.0\.1|localhost):8000")
SHELLS = ("sh", "bash", "shell")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@dataclass
class Block:
    line: int
    language: str
    words: list[str]
    text: str

    @property
    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        return [line for line in lines if line.strip() and not line.lstrip().startswith("#")]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        language, *words = shlex.split(match["info"]) or ["text"]
        body = re.sub(f"(?m)^{match['indent']}", "", match["text"])
        yield Block(text.count("\n", 0, match.start()) + 1, language, words, body)


class Follower:
    """Does what a page says."""

    def __init__(self, request):
        self.fixture = request.getfixturevalue
        self.capsys, self.monkeypatch = self.fixture("capsys"), self.fixture("monkeypatch")
        self.names = {"__name__": "__main__"}
        self.printed = ""
        folder = self.fixture("tmp_path") / "page"
        folder.mkdir()
        self.monkeypatch.chdir(folder)
        self.monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def follow(self, block):
        if "output" in block.words:
            return self.expect(block.text)
        if ADDRESS.search(block.text) or "navfilter feed" in block.text:
            url = self.fixture("server").url
            self.monkeypatch.setenv("NAVFILTER_URL", url)
            block.text = ADDRESS.sub(url.removeprefix("http://"), block.text)
        titles = [word.removeprefix("title=") for word in block.words if word.startswith("title=")]
        for title in titles:
            Path(title).write_text(block.text, encoding="utf-8")
        if block.language in SHELLS:
            self.printed = self.shell(block)
        elif block.language == "python":
            self.capsys.readouterr()
            exec(compile(block.text, f"the block at line {block.line}", "exec"), self.names)
            self.printed = "".join(self.capsys.readouterr())
        elif block.language in ("js", "javascript"):
            self.printed = self.browser(block.text)
        elif block.language in ("json", "toml"):
            (json if block.language == "json" else tomllib).loads(block.text)
        return None

    def shell(self, block):
        commands = [line for line in block.commands if not re.match(r"(\w+=\S+ +)*navfilter serve\b", line)]
        if all(re.fullmatch(r"navfilter [^|<>$&;*`]*", line.split(" # ")[0]) for line in commands):
            printed = ""
            for line in commands:  # in this process, which saves a second on each
                self.capsys.readouterr()
                status = main(shlex.split(line, comments=True)[1:])
                printed += "".join(self.capsys.readouterr())
                assert status == 0, f"{line}\n{printed[-2000:]}"
            return printed
        for program in ("bash", "curl"):
            if (program == "bash" or program in block.text) and not shutil.which(program):
                pytest.skip(f"this page needs {program}")
        done = subprocess.run(
            ["bash", "-ec", "\n".join(commands)], capture_output=True, text=True, timeout=300
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def browser(self, script):
        from playwright.sync_api import Error, sync_playwright

        url, printed = self.fixture("server").url, []
        with sync_playwright() as playwright:
            try:
                chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            except Error:
                pytest.skip("this page needs Chromium")
            tab = chromium.new_context(bypass_csp=True).new_page()
            tab.on("console", lambda message: printed.append(message.text))
            tab.goto(f"{url}/healthz")
            tab.evaluate(
                """script => Promise.race([
                    import(URL.createObjectURL(new Blob([script], {type: "text/javascript"}))).then(() => {}),
                    new Promise((_, fail) => setTimeout(fail, 120000, "the snippet did not finish")),
                ])""",
                script,
            )
            chromium.close()
        return "\n".join(printed)

    def expect(self, text):
        printed = " ".join(self.printed.split())
        for line in text.splitlines():
            pattern = ".*".join(re.escape(part.strip()) for part in " ".join(line.split()).split("..."))
            assert re.search(pattern, printed), f"{line!r} is not in:\n{self.printed[:3000]}"


@each_page
def test_the_page_runs(page, request):
    follower = Follower(request)
    for block in blocks(page):
        if "norun" not in block.words:
            try:
                follower.follow(block)
            except Exception as error:
                error.add_note(f"in the block at {page.relative_to(ROOT)}:{block.line}")
                raise


@each_page
def test_its_commands_and_options_exist(page):
    commands = typer.main.get_command(build()).commands
    for block in blocks(page):
        for line in block.commands if block.language in SHELLS else ():
            if match := re.search(r"(?:^|[|&;] *|=\S+ +)navfilter +([a-z]+)([^|&;#]*)", line):
                assert match[1] in commands, line
                known = {
                    "--help",
                    *(o for p in commands[match[1]].params for o in (*p.opts, *p.secondary_opts)),
                }
                assert set(re.findall(r"(?<= )--?[a-z][\w-]*", match[2])) <= known, line


@each_page
def test_its_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor and target.suffix == ".md":
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], link


def test_the_guides_need_only_the_installed_package():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert "shared/data" not in text or page.name == "results.md", page
        if page.parent.name == "guides" or page.name == "tutorial.md":
            assert not re.search(r"scripts/|tests/|navfilter\.(app|filters)\b", text), page


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    for page in PAGES[1:]:
        assert f"({page.relative_to(ROOT).as_posix()})" in readme
