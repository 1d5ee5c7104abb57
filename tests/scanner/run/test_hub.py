"""huggingface_hub against a stand-in for the two Hub routes that it uses: repository info, and resolve."""

import hashlib
import json
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import onnx
import pytest

from fixtures.make_demo import NAMES
from tests import checkpoints

COMMIT = "a" * 40


@pytest.fixture
def hub(serve, tmp_path, demo):
    onnx.save(onnx.load(demo / "clean.onnx"), tmp_path / "saved.onnx", save_as_external_data=True, location="weights")
    files = {
        "onnx/model.onnx": (tmp_path / "saved.onnx").read_bytes(),
        "onnx/weights": (tmp_path / "weights").read_bytes(),
        "config.json": json.dumps({"id2label": dict(enumerate(NAMES))}).encode(),
        "other/model.onnx": b"not asked for",
        "pytorch_model.bin": b"never wanted",
        "model.safetensors": b"not wanted beside ONNX",
    }
    return serve(files)


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as servers:
        yield lambda files: servers.enter_context(serving(files, tmp_path))


@contextmanager
def serving(files, tmp_path):
    downloaded = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = self.path.partition("?")[0]
            name = path.removeprefix(f"/org/repo/resolve/{COMMIT}/")
            body = files.get(name)
            if path in ("/api/models/org/repo/revision/v1", f"/api/models/org/repo/revision/{COMMIT}"):
                body = json.dumps(
                    {"id": "org/repo", "sha": COMMIT, "siblings": [{"rfilename": f} for f in files]}
                ).encode()
            self.send_response(404 if body is None else 200)
            if body is None and "/resolve/" not in path:  # like a mirror, it has no code for a missing file
                self.send_header("X-Error-Code", "RepoNotFound")
            self.send_header("X-Repo-Commit", COMMIT)
            self.send_header("ETag", f'"{hashlib.sha1(body or b"").hexdigest()}"')
            self.send_header("Content-Length", str(len(body or b"")))
            self.end_headers()
            if self.command == "GET" and body:
                self.wfile.write(body)
                downloaded.extend({name} & files.keys())

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path / "hf"),
            "HF_HUB_OFFLINE": "0",
        }
        yield (
            {**env, "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_IMPLICIT_TOKEN": "1", "NO_PROXY": "*"},
            downloaded,
        )
        server.shutdown()


def test_inspect_takes_a_hub_address(lred, hub):
    done = lred("inspect", "hf://org/repo@v1", **hub[0])
    good, bad = done.stdout.split("\n\n")
    assert "hf://org/repo@v1/onnx/model.onnx" in good and "yes" in good
    assert "other/model.onnx" in bad and "not ONNX" in bad and done.returncode == 2


def test_only_the_model_its_data_and_its_config_are_downloaded(lred, hub):
    env, downloaded = hub
    done = lred(
        "scan",
        "hf://org/repo@v1/onnx",
        "hf://org/gone",
        "hf://org/repo@v1/pytorch_model.bin",
        "--detector",
        "graph",
        "--format",
        "json",
        **env,
    )
    found, gone, checkpoint = json.loads(done.stdout)["models"]
    assert (found["path"], found["verdict"], found["class_names"]) == (
        "hf://org/repo@v1/onnx/model.onnx",
        "clean",
        NAMES,
    )
    assert gone["verdict"] == "error" and "HF_TOKEN" in gone["reason"]
    assert checkpoint["verdict"] == "error" and "PyTorch checkpoint" in checkpoint["reason"]
    assert sorted(downloaded) == ["config.json", "onnx/model.onnx", "onnx/weights"]


def test_a_sharded_checkpoint_is_scanned_and_nothing_else_is_downloaded(lred, serve, tmp_path):
    checkpoints.save_transformers(tmp_path / "saved", shard="4KB")
    wanted = {f"net/{path.name}": path.read_bytes() for path in (tmp_path / "saved").iterdir()}
    text = {"bert/config.json": b'{"architectures": ["BertModel"]}', "bert/model.safetensors": b"no classifier"}
    env, downloaded = serve({**wanted, **text, "net/pytorch_model.bin": b"a pickle", "net/modeling.py": b"code"})
    done = lred("scan", "hf://org/repo@v1", "--detector", "graph", "--format", "json", **env)
    report = json.loads(done.stdout)
    (model,) = report["models"]
    assert (done.returncode, model["class_names"]) == (0, checkpoints.NAMES)
    assert {f"net/{file['name']}": file["sha256"] for file in model["files"]} == {
        name: hashlib.sha256(content).hexdigest() for name, content in wanted.items()
    }
    assert [file["path"].partition("v1/")[2] for file in report["skipped"]] == [
        "bert/model.safetensors",
        "net/pytorch_model.bin",
    ]
    assert sorted(downloaded) == sorted([*wanted, "bert/config.json"])
