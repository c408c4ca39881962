"""Run a suite of benchmarks: `python benchmarks/run.py suite=NAME`."""

import importlib
import json
import os
import platform
import sys
from pathlib import Path

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

sys.path.insert(0, str(Path(__file__).parents[1]))  # the suites use the tests' problems and judges

from examples.hydra_versions import VERSION_BASE, allow_lazy_help


@hydra.main(config_path="../configs/benchmark", config_name="config", **VERSION_BASE)
def main(config: DictConfig) -> None:
    runtime = HydraConfig.get().runtime
    folder, suite = (
        Path(runtime.output_dir),
        importlib.import_module(f"benchmarks.suites.{runtime.choices.suite}"),
    )
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "torch": torch.__version__}
    results = {"machine": machine}
    for table in suite.run(config.suite):
        print(table, flush=True)
        table.plot(folder)
        results[table.name] = table.rows
        (folder / "results.json").write_text(json.dumps(results, indent=2) + "\n")
    print(f"Saved in {folder}")


if __name__ == "__main__":
    allow_lazy_help()
    main()
