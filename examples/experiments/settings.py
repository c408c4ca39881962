"""A config, checked and turned into plain objects."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torch_mcp import LCP, MCPLayer

from . import devices


class BadSetting(Exception):
    """The message names the key."""


@dataclass
class Driving:
    name: str
    horizon: int
    dt: float


@dataclass
class Network:
    name: str
    side: int


@dataclass
class Solver:
    tol: float
    max_iterations: int
    method: str
    backend: str
    smoothing: float


@dataclass
class Training:
    name: str
    steps: int
    learning_rate: float
    decay: float  # of the learning rate, at each step


@dataclass
class Top:
    seed: int
    resume: str | None
    solver: Any
    problem: Any
    experiment: Any
    device: str = "cpu"  # configs from earlier releases lack it


@dataclass
class Run:
    settings: Any
    problem: Any
    solver: dict[str, Any]
    seed: int
    folder: Path
    resume: Path | None
    device: torch.device


_MAY_BE_ZERO = {"seed", "smoothing", "noise"}


def read_run(config: DictConfig, experiments: Mapping[str, Any], folder: Path) -> tuple[Any, Run]:
    top = _typed("", Top, config)
    if (name := config.experiment.get("name")) not in experiments:
        raise BadSetting(f"experiment.name={name} is unknown. Use one of {', '.join(experiments)}.")
    experiment = experiments[name]
    if config.problem.get("name") != experiment.PROBLEM:
        raise BadSetting(
            f"experiment={name} needs problem={experiment.PROBLEM}, "
            f"got {config.problem.get('name')}."
        )
    problem = _typed(
        "problem.", Network if experiment.PROBLEM == "network" else Driving, config.problem
    )
    solver = dataclasses.asdict(_typed("solver.", Solver, config.solver))
    try:
        MCPLayer(LCP(1), **solver)
    except ValueError as error:
        raise BadSetting(f"solver.{error}") from None
    settings = _typed("experiment.", experiment.Settings, config.experiment)
    if top.resume is not None and not isinstance(settings, Training):
        raise BadSetting(f"resume is set, but experiment={name} does not train. Leave it out.")
    resume = None if top.resume is None else Path(top.resume).expanduser()
    try:
        device = devices.usable(top.device)
    except ValueError as error:
        raise BadSetting(f"device={error}") from None
    return experiment, Run(settings, problem, solver, top.seed, folder, resume, device)


def _typed(prefix: str, schema: type, section: DictConfig) -> Any:
    try:
        result = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), section))
    except OmegaConfBaseException as error:
        known = ", ".join(field.name for field in dataclasses.fields(schema))
        reason = str(error).splitlines()[0]
        raise BadSetting(
            f"{prefix}{error.full_key}: {reason}. The keys here are {known}."
        ) from None
    for key, value in vars(result).items():
        for number in (value or [-1]) if isinstance(value, list) else [value]:
            is_number = isinstance(number, int | float)
            if is_number and not (0 < number < math.inf or (number == 0 and key in _MAY_BE_ZERO)):
                least = "at least" if key in _MAY_BE_ZERO else "above"
                raise BadSetting(f"{prefix}{key} must be finite and {least} 0, got {value}.")
    return result
