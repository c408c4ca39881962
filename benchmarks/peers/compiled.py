"""CasADi's solvers with their functions compiled by gcc, as its users do when speed matters."""

import contextlib
import os
import tempfile
from typing import Any

import casadi as ca

_JIT = {
    "jit": True,
    "compiler": "shell",
    "jit_cleanup": False,
    "jit_options": {"flags": ["-O1", "-march=native"], "cleanup": False},
}


def nlpsol(name: str, nlp: dict[str, Any], options: dict[str, Any], compiled: bool) -> ca.Function:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)  # CasADi writes its C files here
        return ca.nlpsol("peer", name, nlp, options | (_JIT if compiled else {}))
