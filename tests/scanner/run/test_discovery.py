import json

from scanner.run.discovery import discover


def test_other_model_files_are_named(tmp_path, lred):
    (tmp_path / "zoo" / "c.mlpackage").mkdir(parents=True)
    for name in ("empty.onnx", "a.pt", "b.H5", "d.pth.tar", "weights.bin", "notes.md"):
        (tmp_path / "zoo" / name).touch()
    done = lred("scan", "zoo", "--detector", "graph", "--format", "json")
    (model,) = json.loads(done.stdout)["models"]
    assert "zoo/a.pt, zoo/b.H5, zoo/c.mlpackage, zoo/d.pth.tar." in model["warnings"][0]
    assert "a.pt" in discover([str(tmp_path / "zoo" / "*")])[0].warning
    assert "a.pt" in discover([str(tmp_path / "zoo" / "*.pt")])[0].problem
