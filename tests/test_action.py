import os
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

STEPS = yaml.safe_load((Path(__file__).parents[1] / "action.yml").read_text())["runs"]["steps"]


def test_no_input_is_pasted_into_a_script():
    assert not any("${{" in step.get("run", "") for step in STEPS)


def test_the_scan_step_treats_names_as_text_and_passes_the_exit_code_on(tmp_path, demo):
    name = "-$(touch pwned) '.onnx"
    shutil.copy(demo / "clean.onnx", tmp_path / name)
    (tmp_path / "my config.toml").write_text("detectors = ['graph']")
    (tmp_path / "lred").symlink_to(Path(sys.executable).parents[1])
    env = {"MODELS": f"{name}\n\nmissing.onnx\n", "IMAGES": "", "CONFIG": "my config.toml", "REPORTS": "out dir"}
    env |= {
        "RUNNER_TEMP": str(tmp_path),
        "GITHUB_STEP_SUMMARY": "summary",
        "GITHUB_OUTPUT": "output",
        "LRED_CACHE_DIR": "c",
    }
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", STEPS[-1]["run"]], cwd=tmp_path, env=os.environ | env)
    assert done.returncode == 2 and (tmp_path / "output").read_text() == "exit-code=2\n"
    assert "**clean**" in (tmp_path / "summary").read_text()
    assert len(os.listdir(tmp_path / "out dir")) == 5 and not (tmp_path / "pwned").exists()
