"""What evaluates a model's functions for a batch of tensors, on each device."""

import torch

from ..compiler._model import BlockModel, Model
from ..compiler._tape import Tape
from ._once import Once
from .cuda import _launch
from .simd._taped import TapeRunner
from .tensor._evaluators import Evaluator, FuncEvaluator, Runner, TapeEvaluator, TermsEvaluator


class Evaluation:
    def __init__(self, model: Model) -> None:
        self._model, self._once = model, Once()

    def runner(self, tape: Tape, device: torch.device) -> Runner | None:
        """What runs one of the model's tapes, if anything can."""
        return self._once(
            (id(tape), device),
            lambda: TapeRunner(tape) if device.type == "cpu" else _launch.runner(tape, device),
        )

    def evaluator(self, device: torch.device) -> Evaluator:
        """Of F, its Jacobian and the bounds."""
        return self._once(device, lambda: self._build(device))

    def _build(self, device: torch.device) -> Evaluator:
        if isinstance(model := self._model, BlockModel) and model.has_tape:
            return TermsEvaluator(model, device)
        runner = None if model.tape is None else self.runner(model.tape, device)
        return FuncEvaluator(model, device) if runner is None else TapeEvaluator(runner)
