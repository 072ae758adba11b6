"""The JSON Schemas take what the program takes, and catch the mistakes that it refuses."""

import json
import tomllib

import pytest
from jsonschema import Draft7Validator

from calib import InputError
from calib.cli.main import main
from calib.config.bundled import bundled
from calib.config.files import validate
from calib.config.json_schema import FILES, json_schema
from tests.schemas import objections

FOLDERS = {"run": "runs", "model": "models", "priors": "priors"}
LEAST = {"run": 'model = "sir"\n', "model": "states.S = 1\nflows.f.rate = 1\n", "priors": ""}


@pytest.mark.parametrize("kind", FILES)
def test_bundled_files_are_valid(kind):
    Draft7Validator.check_schema(json_schema(kind))
    files = [path for path in bundled(FOLDERS[kind]).values() if path.suffix == ".toml"]
    assert files
    assert [one for path in files for one in objections(kind, path.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize("kind", FILES)
def test_every_key_is_described(kind):
    whole = json_schema(kind)
    keys = [
        (name, key, part)
        for name, table in {kind: whole, **whole["definitions"]}.items()
        for key, part in table.get("properties", {}).items()
    ]
    assert [(name, key) for name, key, part in keys if not part.get("description")] == [], "add to meanings.toml"


@pytest.mark.parametrize(
    ("kind", "right", "wrong"),
    [
        ("run", "sampler.draws = 200", "sampler.draw = 200"),
        ("run", "sampler.chains = 2", "sampler.chains = 0"),
        ("run", "start = 2020-03-01", 'start = "March"'),
        ("run", "forecast.days = 7", "forcast.days = 7"),
        ("run", 'observe.cases.kind = "cumulative"', 'observe.cases.kind = "total"'),
        ("run", "observe.cases.fraction = true", "observe.cases.fraction = [1]"),
        ("run", "observe.cases.weekday = [1, 1, 1, 1, 1, 0.5, 0]", 'observe.cases.weekday = "yes"'),
        ("run", "observe.cases.delay = { mean = 3, sd = 1 }", "observe.cases.delay = { mean = 3, spread = 1 }"),
        ("run", 'data.where = { code = 6, age = ["0-14"] }', 'data.where = "Italy"'),
        ("run", 'data.time = "day"', "data.time = 3"),
        ("run", "data.sheet = 2", "data.sheet = true"),
        ("run", "data.from = 2020-03-01", "data.first = 2020-03-01"),
        ("run", 'parameters.b = { prior = "beta(2, 2)" }', 'parameters.b = { priors = "beta(2, 2)" }'),
        ("run", "parameters.N = inf", "parameters.N = true"),
        ("run", "scenarios.x = { b = [1, 2], c = 1 }", "scenarios.x = { b = [] }"),
        ("run", "schedules.b.walk = true", "schedules.b.walk = false"),
        ("run", 'schedules.b.walk = "log"', "schedules.b.walk = { spaceing = 7 }"),
        ("run", 'pool.b = "shared"', 'pool.b = "same"'),
        ("model", 'kind = "recurrence"', 'kind = "discrete"'),
        ("model", 'flows.f.from = "S"', 'flows.f.source = "S"'),
        ("model", "parameters.N = { default = 1 }", "parameters.N = 1"),
        ("model", 'outputs.x = "2 * S"', 'outputs.x = { about = "no value" }'),
        ("priors", 'b = "between(1, 2)"', "b = true"),
    ],
)
def test_schema_and_program_agree(kind, right, wrong):
    validate(FILES[kind], tomllib.loads(LEAST[kind] + right), kind)
    assert objections(kind, LEAST[kind] + right) == []
    with pytest.raises(InputError):
        validate(FILES[kind], tomllib.loads(LEAST[kind] + wrong), kind)
    assert objections(kind, LEAST[kind] + wrong)


@pytest.mark.parametrize("form", ["parameters.N = {}", "start = {}", "data.file = {}", "schedules.b.changes = [{}]"])
def test_a_value_may_come_from_the_table_of_places(form):
    assert objections("run", LEAST["run"] + form.format('{ by_place = "x" }')) == []
    assert objections("run", LEAST["run"] + form.format('{ byplace = "x" }'))


def test_the_command_prints_and_writes(tmp_path, capsys):
    assert main(["schema", "model"]) == 0
    assert json.loads(capsys.readouterr().out) == json_schema("model")
    for _ in range(2):
        assert main(["schema", "--out", str(tmp_path)]) == 0
    assert {kind: json.loads((tmp_path / f"{kind}.schema.json").read_bytes()) for kind in FILES} == {
        kind: json_schema(kind) for kind in FILES
    }
    (tmp_path / "run.schema.json").write_bytes(b"mine")
    assert main(["schema", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "run.schema.json").read_bytes() == b"mine"
