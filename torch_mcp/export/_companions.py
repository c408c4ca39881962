"""The files around the C: its Python wrapper, its CMake project and its README."""

from collections.abc import Iterable, Sequence
from string import Template

from ..results._status import Status
from ._fields import Field, Interface

_PYTHON = Template('''\
"""The solver in `$name.c`, for Python. It needs NumPy, and the library that CMake builds."""

import ctypes
import enum
from pathlib import Path
from types import SimpleNamespace

import numpy as np

Status = enum.IntEnum("Status", "$statuses", start=0)
WORKSPACE_BYTES = $workspace_bytes
PARAMS = np.dtype($params)
RESULT = np.dtype($results, align=True)
_LIBRARIES = "lib$name.so", "lib$name.dylib", "$name.dll", "lib$name.dll", "Release/$name.dll"
_STOP = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)


class _Options(ctypes.Structure):
    _fields_ = [
        ("max_iterations", ctypes.c_int),
        ("tol", ctypes.c_double),
        ("should_stop", _STOP),
        ("context", ctypes.c_void_p),
    ]


class Solver:
    """One workspace. `library` is the path of the shared library, if it is not in `build/`."""

    def __init__(self, library=None):
        build = Path(__file__).resolve().parent / "build"
        library = library or next((build / x for x in _LIBRARIES if (build / x).exists()), None)
        if library is None:
            raise FileNotFoundError(f"In {build.parent}, run cmake -B build && cmake --build build")
        self._library = ctypes.CDLL(str(library))
        if self._library.${name}_signature() != $signature:
            raise RuntimeError(
                f"{library} is of another export. Build it again, and then restart Python if it "
                "has loaded the earlier one."
            )
        self._workspace = np.zeros(WORKSPACE_BYTES // 8)
        self._params = np.zeros(1, PARAMS)
        self._result = np.zeros(1, RESULT)
        self._addresses = [_address(x) for x in (self._workspace, self._params, self._result)]

    def reset(self):
        """The next solve starts from the problem's guess."""
        self._library.${name}_reset(self._addresses[0])

    def solve(self, *params, max_iterations=0, tol=0.0, should_stop=None):
        """Returns the fields of `${name}_result`. `should_stop` takes no argument."""
        if len(params) != len(PARAMS.names):
            raise TypeError(f"Got {len(params)} parameters. This solver takes {PARAMS.names}.")
        arrays = [_shaped(x, y, PARAMS[x].shape) for x, y in zip(PARAMS.names, params)]
        for field, array in zip(PARAMS.names, arrays):
            self._params[field] = array
        errors = []

        def ask(_):
            try:
                return bool(should_stop())
            except BaseException as error:
                errors.append(error)
                return True

        options = _Options(min(max(max_iterations, 0), 2**31 - 1), tol)
        if should_stop is not None:
            options.should_stop = _STOP(ask)
        workspace, given, result = self._addresses
        self._library.${name}_solve(workspace, given, ctypes.byref(options), result)
        if errors:
            raise errors[0]
        return _fields(self._result.copy())

    def backward(self, grad_z):
        """At the last solution. Returns a status, and the fields of the gradient."""
        grad_z = np.ascontiguousarray(_shaped("grad_z", grad_z, RESULT["z"].shape))
        gradient = np.zeros(1, PARAMS)
        arguments = *self._addresses[:2], _address(grad_z), _address(gradient)
        return self._library.${name}_backward(*arguments), _fields(gradient)
$set_previous_control

def _address(array):
    return ctypes.c_void_p(array.ctypes.data)


def _shaped(name, value, shape):
    array = np.asarray(value, np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return array


def _fields(struct):
    return SimpleNamespace(**dict(zip(struct.dtype.names, struct.item())))
''')
_REMEMBERING = Template('''
    def set_previous_control(self, control):
        """Call this between solves if what was applied was not the last action."""
        control = np.ascontiguousarray(_shaped("control", control, RESULT["action"].shape))
        self._library.${name}_set_previous_control(self._addresses[0], _address(control))
''')
_CMAKE = Template("""\
cmake_minimum_required(VERSION 3.13)
project(${name}_export C)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
  string(REPLACE "-O3" "-O2" CMAKE_C_FLAGS_RELEASE "$${CMAKE_C_FLAGS_RELEASE}")
endif()

# In your own project, call add_subdirectory on this folder, and link ${name}_static.
add_library(${name}_objects OBJECT $name.c)
add_library(${name}_static STATIC $$<TARGET_OBJECTS:${name}_objects>)
target_compile_features(${name}_objects PRIVATE c_std_99)
target_include_directories(${name}_static INTERFACE "$${PROJECT_SOURCE_DIR}")
if(NOT MSVC)
  target_link_libraries(${name}_static PUBLIC m)
endif()

# With an operating system: the library that $name.py loads, and the self-test.
if(NOT CMAKE_SYSTEM_NAME STREQUAL "Generic")
  set_target_properties(${name}_objects PROPERTIES POSITION_INDEPENDENT_CODE ON)
  add_library(${name}_shared SHARED $$<TARGET_OBJECTS:${name}_objects>)
  set_target_properties(${name}_shared PROPERTIES OUTPUT_NAME $name WINDOWS_EXPORT_ALL_SYMBOLS ON)
  target_link_libraries(${name}_shared PRIVATE $$<$$<NOT:$$<C_COMPILER_ID:MSVC>>:m>)
  add_executable(${name}_test ${name}_test.c)
  target_compile_features(${name}_test PRIVATE c_std_99)
  target_link_libraries(${name}_test PRIVATE ${name}_static)
  enable_testing()
  add_test(NAME ${name}_test COMMAND ${name}_test)
endif()
""")
_README = Template("""\
# $name

This is $what from torch_mcp as C99. It needs only libm, allocates nothing, and has no global state.
Its workspace is $workspace_bytes bytes. `$name.h` documents the functions and every field.

```sh
cmake -B build && cmake --build build
ctest --test-dir build
```

The test solves the example that was exported, and compares with the layer's answer.
To use the solver without CMake, compile `$name.c` with your own sources, but not with
`-ffast-math`. `-O2 -march=native` is the quickest.

```c
#include "$name.h"

static double workspace[${NAME}_WORKSPACE_BYTES / sizeof(double)];
static ${name}_params params;
static ${name}_result result;

${name}_reset(workspace); /* once */
int status = ${name}_solve(workspace, &params, NULL, &result);
```

In Python, `$name.Solver().solve(*params)` returns the result's fields.
It needs NumPy and the library in `build/`.

## What the C lacks

It has the layer's attempts, in the same order, and its weights as they were at the export.
It lacks:

$lacks
""")


def write_python(interface: Interface) -> str:
    return _PYTHON.substitute(
        interface.names(),
        statuses=" ".join(x.name for x in Status),
        params=_dtype(interface.params),
        results=_dtype(interface.results),
        set_previous_control=_REMEMBERING.substitute(interface.names()) * interface.remembers,
    )


def write_cmake(interface: Interface) -> str:
    return _CMAKE.substitute(interface.names())


def write_readme(interface: Interface, lacks: Sequence[str]) -> str:
    sentences = [*lacks, "A clock. Give `should_stop` in place of `time_limit`."]
    sentences += [f"The gradient, because {interface.no_gradient}."] * bool(interface.no_gradient)
    return _README.substitute(
        interface.names(),
        what="a planner" if interface.plans else "a solver",
        lacks="\n".join(f"- {sentence}" for sentence in sentences),
    )


def _dtype(fields: Iterable[Field]) -> str:
    kinds = {"double": "float64", "int": "intc"}
    return "[\n" + "".join(f"    {(x.name, kinds[x.kind], x.shape)!r},\n" for x in fields) + "]"
