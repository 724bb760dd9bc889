"""The commands, the frozen calls and the rules."""

import json
import pkgutil
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from planewise.backend import _registry
from planewise.backend._protocols import SYSTEMS, operations
from planewise.cli import main
from planewise_conformance._compare import same_data
from planewise_conformance._frozen import decoded, vectors
from planewise_conformance._properties import properties
from planewise_conformance._rules import RULES

CHAPTERS = Path(__file__).parents[2] / "docs" / "chapters"


@pytest.mark.parametrize("name", [name for name in vectors() if name.startswith("spec.")])
def test_functions_above_the_backends_have_not_drifted(name):
    vector = vectors()[name]
    function = pkgutil.resolve_name(f"planewise.{vector['operation']}")
    same_data(name, function(**decoded(vector["arguments"])), decoded(vector["result"]))


def test_the_exported_calls_cover_every_operation(tmp_path):
    assert main(["test-vectors", str(tmp_path / "vectors.json")]) == 0
    exported = json.loads((tmp_path / "vectors.json").read_text())["vectors"]
    assert {f"{s}.{name}" for s in SYSTEMS for name in operations(s)} <= {
        vector["operation"] for vector in exported
    }


def test_the_chapters_state_every_rule_that_is_named():
    text = "".join(page.read_text(encoding="utf-8") for page in CHAPTERS.glob("*.md"))
    assert sorted(re.findall(r"^\| \*\*([A-Z]\d+)\*\* \|", text, re.MULTILINE)) == sorted(RULES)
    for prop in properties():
        assert prop.rules
        assert set(prop.rules) <= set(RULES)


def test_the_functions_that_the_chapters_name_exist():
    for page in CHAPTERS.glob("*.md"):
        package, table = re.search(
            r"In `(planewise\S+)` \|\n(.*?)\n\n", page.read_text("utf-8"), re.S
        ).groups()
        for line in table.splitlines():
            for name in re.findall(r"`(\S+)`", line.split(" | ")[-1]):
                assert pkgutil.resolve_name(f"{package}.{name}")


def test_the_command_writes_a_report(tmp_path, capsys):
    path = tmp_path / "report.json"
    assert (
        main(["conformance", "numba", "--only", "bsi.dot", "--seed", "5", "--json", str(path)]) == 0
    )
    report = json.loads(path.read_text())
    assert (report["passed"], report["seed"]) == (True, 5)
    assert (report["operations"]["bsi.dot"], report["operations"]["qbit.top_k"]) == (
        "passed",
        "not run",
    )
    assert "-bit vectors" in report["cpu"]
    assert "numba conforms" in capsys.readouterr().out


def test_the_command_fails_with_the_backend_and_its_repeat_does_too(monkeypatch, capsys):
    wrong = SimpleNamespace(name="wrong", bsi=SimpleNamespace(count=lambda vector, threads: 0))
    monkeypatch.setitem(_registry.installed().working, "wrong", wrong)
    assert main(["conformance", "wrong", "--json"]) == 1
    failure = json.loads(capsys.readouterr().out)["failures"][0]
    assert main(failure["repeat"].split()[1:]) == 1
    assert failure["error"] in capsys.readouterr().out
