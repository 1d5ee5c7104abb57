import re
from pathlib import Path

import pytest

from scanner.cli import scanning
from scanner.errors import InputError
from scanner.run import config
from scanner.settings import Settings


def load(folder, text, name="lred.toml"):
    (folder / name).write_text(text)
    return config.load(folder / name)


def test_flags_beat_patterns_and_patterns_beat_defaults(tmp_path):
    text = 'images = "all"\nper-class = 4\nmean = [0.5]\n'
    text += '[[models]]\npattern = "signs/*"\nimages = "signs"\npreprocess = "0-255"'
    known = load(tmp_path, text)
    plain, sign = (known.settings(str(tmp_path / name), {}) for name in ("m.onnx", "signs/v1/m.onnx"))
    assert (plain.images, plain.per_class, plain.mean) == (str(tmp_path / "all"), 4, (0.5,))
    assert (sign.images, sign.per_class, sign.mean, sign.preprocess) == (str(tmp_path / "signs"), 4, None, "0-255")
    assert known.settings(str(tmp_path / "signs/m.onnx"), {"images": "mine"}).images == "mine"


def test_the_manuals_config_plans_a_scan(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/ci.md").read_text()
    monkeypatch.chdir(tmp_path)
    Path("lred.toml").write_text("\n".join(re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)))
    Path("models/signs").mkdir(parents=True)
    for name in ("models/signs/m.onnx", "models/m.onnx"):
        Path(name).touch()
    plan = scanning.plan(["models/signs", "models/m.onnx", ""], {}, config.load(None), None)
    assert [Path(job.settings.images) for job in plan.jobs] == [Path("data/signs"), Path("data/samples")]
    assert plan.entries[2].verdict == "error"  # an empty argument, as from an unset variable
    assert len(plan.config.allowances) == 1


def test_pyproject_is_found_in_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pyproject.toml").write_text("[tool.lred]\nalpha = 0.01")
    assert config.load(None).settings("m.onnx", {}).alpha == 0.01
    (tmp_path / "pyproject.toml").write_text("[project]\nname = 'other'")
    assert config.load(None).path is None


@pytest.mark.parametrize("tools", ["[tool.lred]\nseed = 0", "[tool.other]\nseed = 5"])
def test_top_level_keys_apply_beside_a_tool_table(tmp_path, tools):
    known = load(tmp_path, f"alpha = 0.01\n[project]\nname = 'x'\n{tools}")
    assert known.settings("m.onnx", {}) == Settings(alpha=0.01)


def test_settings_in_a_place_that_is_not_read_are_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pyproject.toml").write_text("[tool.lred]\nseed = 1\n[[models]]\npattern = '*'")
    assert config.load(None).misplaced == ("pyproject.toml: `models` had no effect. Put it under [tool.lred].",)
    Path("lred.toml").touch()
    assert "lred.toml comes first" in config.load(None).misplaced[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("per_class = 3", "Did you mean 'per-class'"),
        ("[[models]]\npattern = '*'\nimage = 'x'", "Did you mean 'images'"),
        ("[[models]]\nimages = 'x'", "needs a pattern"),
        ("alpha = 5", "between 0 and 1"),
        ("seed = 'x'", "seed: "),
        ("fail-on = ['skiped']", "Did you mean 'skipped'"),
        ("fail-on = 'skipped'", "as an array"),
        ("exclude = ['text/*']", "a pattern and a reason"),
        ("[[exclude]]\npattern = 'text/*'", "reason: "),
        ("seed = 1\n[tool.lred]\nseed = 2", "both at the top level and in"),
        ("sed = 1\n[tool.lred]", "Did you mean 'seed'"),
        ("alpha = ", "not valid TOML"),
        (f"[[accept]]\nsha256 = '{'a' * 64}'\nreason = 'r'", "expires: "),
        ("[[accept]]\nsha256 = 'abc'\nreason = 'r'\nexpires = 2030-01-01", "64 hex digits"),
    ],
)
def test_mistakes_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
