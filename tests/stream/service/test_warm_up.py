"""No tick waits for the compiler."""

import ast
from importlib import import_module
from pathlib import Path

import stream
from stream.bus.decoder import FrameDecoder
from stream.compiled import Kernel
from stream.estimators.registry import ELECTROCHEMICAL, ESTIMATORS
from stream.service.warm_up import warm_up
from tests.support.driving import small_pack

COMPILING = {"kernel", "lean_kernel", "equation"}
ONLY_ON_A_LAPTOP = {"settle_all", "_run_shell", "_run_spme"}  # for a summary, and for fits


def kernels_that_python_names():
    root = Path(stream.__file__).parent
    for path in root.rglob("*.py"):
        module = import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
        for function in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(function, ast.FunctionDef):
                continue
            if COMPILING.isdisjoint(getattr(each, "id", "") for each in function.decorator_list):
                named = (
                    vars(module).get(node.id) for node in ast.walk(function) if isinstance(node, ast.Name)
                )
                yield from (value for value in named if isinstance(value, Kernel))


def test_warming_up_reaches_every_kernel_that_python_calls(tmp_path, monkeypatch):
    called = set()
    call = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", lambda kernel, *args: called.add(kernel) or call(kernel, *args))
    for name in ESTIMATORS:
        cell = {"cell": "lg-m50"} if name in ELECTROCHEMICAL else {}
        pack = small_pack(tmp_path / name, estimator=name, **cell)
        warm_up(pack, FrameDecoder(pack))

    assert {kernel.__name__ for kernel in set(kernels_that_python_names()) - called} == ONLY_ON_A_LAPTOP
