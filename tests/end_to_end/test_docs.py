"""What the pages show is true: configs validate, commands parse, Python runs and links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Annotated
from urllib.parse import unquote, urlsplit

import jsonschema
import pytest
import typer
from pydantic import TypeAdapter, ValidationError
from support.helpers import CHECKOUT, run_in_process, small_twin
from support.pages import PAGES, anchors, blocks, enkf_calls, links, spans

from enkf_tasks.cli.app import app
from enkf_tasks.config.load import in_words, parse_yaml
from enkf_tasks.config.schema import Config, json_schema

TUTORIAL = "docs/tutorial.md"
CONFIGS = [CHECKOUT / "config/config.yaml", *sorted(CHECKOUT.glob("resources/examples/*/config.yaml"))]


@cache
def section(key):
    field = Config.model_fields[key]
    return TypeAdapter(Annotated[field.annotation, field])


@cache
def editor():
    """What an editor says of a config, or of a part of one."""
    schema = json.loads(json_schema())
    return jsonschema.Draft202012Validator({key: value for key, value in schema.items() if key != "required"})


def mistakes(content):
    """Each section is checked alone, and a whole config as one too."""
    found = [f"unknown key '{key}'" for key in content if key not in Config.model_fields]
    checks = [
        (section(key).validate_python, value) for key, value in content.items() if key in Config.model_fields
    ]
    for validate, value in [
        *checks,
        *[(Config.model_validate, content)] * ({"state", "ensemble"} <= set(content)),
    ]:
        try:
            validate(value)
        except ValidationError as error:
            found += map(in_words, error.errors())
    return found


def unknown_keys(content):
    return [each for each in mistakes(content) if "unknown key" in each]


def parsed(arguments):
    """The options of a command line, as the real one reads them."""
    name, *rest = arguments
    if name.startswith("-"):
        assert name in ("--help", "--version")
        return {}
    return typer.main.get_command(app).commands[name].make_context(name, rest).params


def test_the_checks_of_this_file_find_mistakes():
    assert mistakes({"analysis": {"localization": {}}}) and mistakes({"smoothers": {}})
    assert mistakes({"state": ["u"], "ensemble": {"size": 2}, "noise": {"v": {"std": 1}}})
    assert not editor().is_valid({"analysis": {"localization": {}}})
    (call,) = enkf_calls("for x in 1 2; do enkf run a.yaml --core $x; done")
    with pytest.raises(Exception, match="No such option"):
        parsed(call)


@pytest.mark.parametrize("page", PAGES)
def test_its_configs_are_valid(page):
    for block in (block for block in blocks(page) if block.language == "yaml"):
        content = parse_yaml(block.text, page)
        assert not mistakes(content), block.text
        editor().validate(content)
    for span in spans(page):
        if (key := re.match(r"(\w+): \{.*\}$", span)) and key[1] in Config.model_fields and "..." not in span:
            assert not unknown_keys(parse_yaml(span, page)), span


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.parent.name)
def test_an_editor_finds_no_fault_with_the_examples(path):
    editor().validate(parse_yaml(path.read_text(), str(path)))


@pytest.mark.parametrize("page", PAGES)
def test_its_commands_are_understood(page):
    for call in (call for block in blocks(page) if block.language == "sh" for call in enkf_calls(block.text)):
        for assignment in parsed(call).get("assignments") or ():
            keys, _, value = assignment.partition("=")
            content = parse_yaml(value, page)
            for key in reversed(keys.split(".")):
                content = {key: content}
            assert not unknown_keys(content), assignment
    commands = typer.main.get_command(app).commands
    # A sentence may leave out arguments, or put N for a number.
    for name, *rest in (call for span in spans(page) for call in enkf_calls(span) if call):
        if not name.startswith("-"):
            known = {"--help", *(flag for each in commands[name].params for flag in each.opts)}
            own = rest[: rest.index("--")] if "--" in rest else rest
            assert {word.partition("=")[0] for word in own if word.startswith("--")} <= known


@pytest.mark.parametrize("page", PAGES)
def test_its_links_and_paths_lead_somewhere(page):
    for link in (link for link in map(urlsplit, links(page)) if not link.scheme):
        target = ((CHECKOUT / page).parent / unquote(link.path or Path(page).name)).resolve()
        assert target.exists(), link.geturl()
        assert not link.fragment or link.fragment in anchors(target), link.geturl()
    code = " ".join([*spans(page), *(block.text for block in blocks(page) if block.language == "sh")])
    for path in re.findall(
        r"(?<!\S)(?:benchmarks|docs|enkf_tasks|reproductions|tests|workflow)/[\w/.]*", code
    ):
        assert (CHECKOUT / path).exists(), path


@pytest.fixture(scope="module")
def with_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    run_in_process(small_twin(folder, jobs={"members": "all"}))
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != TUTORIAL and any(b.language == "python" for b in blocks(page))]
)
def test_its_python_runs_beside_a_results_folder(page, with_results, monkeypatch):
    monkeypatch.chdir(with_results)
    names = {}
    for block in (block for block in blocks(page) if block.language == "python"):
        exec(compile(block.text, page, "exec"), names)


@pytest.mark.slow
def test_the_tutorial_works_word_for_word(tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for block in blocks(TUTORIAL):
        if name := re.search(r"Save this as `(.+)`:$", block.lead):
            (tmp_path / name[1]).write_text(block.text)
        elif block.language == "sh":
            done = subprocess.run(
                ["bash", "-ec", block.text], cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout + done.stderr
            printed.append(done.stdout)
        else:
            assert block.language == "text"
            assert_shown(block.text, printed[-1])
    assert (tmp_path / "results/report.html").exists() and "warmest" in printed[-1]


def assert_shown(shown, printed):
    """Each line of a page's output was printed, with its numbers right to a tenth."""
    number = r"\d+(?:\.\d+)?"
    for line in filter(str.strip, shown.splitlines()):
        words = (
            r"\s+".join(map(re.escape, re.split(r"\s+", part))) for part in re.split(number, line.strip())
        )
        found = re.search(f"({number})".join(words), printed)
        assert found, f"{line}\nis not in\n{printed}"
        expected = list(map(float, re.findall(number, line)))
        assert list(map(float, found.groups())) == pytest.approx(expected, rel=0.1), line
