"""Runs the examples of README.md and docs/, each page top to bottom in its own folder with its own daemon.

`python`, `sh` and `console` blocks are run; in the last, only the lines that start with `$ `. A comment on
the line before a block changes that:

    <!-- not run: why -->   the block is skipped
    <!-- fails -->          each of its commands must fail
    <!-- output -->         the block is what the previous one printed

Each decimal that a page shows as output must be in the real output.
"""

import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from rankd.daemon.api.addresses import DEFAULT_ADDRESS
from tests.daemon.daemons import PATIENCE, RANKD, LocalDaemon, environment

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^(?:<!-- (?P<marker>.*?) -->\n+)?```(?P<language>\w*)\n(?P<text>(?s:.*?))^```$", re.MULTILINE
)
PROMPT = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.MULTILINE)
DECIMAL = re.compile(r"(?<![\w.])\d+\.(\d+)(?![\w%]|\.\d)")
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")
RANK_TOLERANCE = 2e-6  # Two ranks that each keep the default promise differ by at most this share.


def blocks(page):
    """The blocks to run or to compare, as (marker, language, text)."""
    for match in BLOCK.finditer(page):
        marker = match["marker"] or ""
        if marker == "output" or (
            match["language"] in ("python", "sh", "console") and not marker.startswith("not run")
        ):
            yield marker, match["language"], match["text"]


def assert_shown(shown, printed):
    numbers = [float(number) for number in NUMBER.findall(printed.replace(",", " "))]
    numbers += [float(number) for number in NUMBER.findall(printed.replace(",", ""))]  # As in 1,000.5.
    for match in DECIMAL.finditer(re.sub(r"(?<![.\d])(\d{1,3}),(?=\d{3}\.)", r"\1", shown)):
        value = float(match[0])
        slack = 0.5 * 10.0 ** -len(match[1]) + RANK_TOLERANCE * value
        assert any(abs(number - value) <= slack for number in numbers), f"{match[0]} is not in:\n{printed}"


def run_shell(script, fails):
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE,
    )
    assert (done.returncode != 0) == fails, f"{script}\nended with {done.returncode}:\n{done.stdout}"
    return done.stdout


def run_page(page, address):
    namespace, printed = {"__name__": "__main__"}, ""
    for marker, language, text in blocks(page.replace(DEFAULT_ADDRESS, address)):
        if marker == "output":
            assert_shown(text, printed)
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(text, namespace)
            printed = output.getvalue()
        elif language == "sh":
            printed = run_shell(text, marker == "fails")
        else:
            _, *parts = PROMPT.split(text)
            assert parts, f"a console block without a `$ ` line:\n{text}"
            for command, shown in zip(parts[::2], parts[1::2], strict=True):
                assert_shown(shown, run_shell(command, marker == "fails"))


@pytest.fixture
def address(tmp_path, monkeypatch):
    """An empty daemon, and an empty working folder in which `rankd` and `python` are the real ones."""
    commands = tmp_path / "work" / ".venv" / "bin"
    commands.mkdir(parents=True)
    for name, words in ("rankd", RANKD), ("python", [sys.executable]):
        (commands / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (commands / name).chmod(0o755)
    for name in os.environ.keys() - environment().keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", str(commands), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path / "work")
    with LocalDaemon(tmp_path / "store") as daemon:
        monkeypatch.setenv("RANKD_ADDRESS", daemon.address)
        yield daemon.address


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", [p for p in PAGES if any(blocks(p.read_text()))], ids=lambda path: path.name)
def test_the_examples_of_a_page_run_and_print_what_it_shows(path, address):
    run_page(path.read_text(), address)


@pytest.mark.parametrize(
    "page",
    [
        "```sh\nfalse\ntrue\n```",
        "<!-- fails -->\n```sh\ntrue\n```",
        "```console\n$ echo 1.84\n1.85\n```",
        "```python\nprint(1.84)\n```\n\n<!-- output -->\n```text\n1.85\n```",
    ],
)
def test_a_wrong_example_is_noticed(page):
    with pytest.raises(AssertionError):
        run_page(page, "unused")


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
