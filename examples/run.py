"""Run an experiment: `python examples/run.py experiment=NAME`."""

import json
import os
from pathlib import Path

import hydra
import torch
from experiments import EXPERIMENTS
from experiments.settings import BadSetting, read_run
from experiments.training import process_group
from hydra.core.hydra_config import HydraConfig
from hydra_versions import VERSION_BASE, allow_lazy_help
from omegaconf import DictConfig


@hydra.main(config_path="../configs", config_name="config", **VERSION_BASE)
def main(config: DictConfig) -> None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        experiment, run = read_run(config, EXPERIMENTS, folder)
        torch.manual_seed(run.seed)
        if run.device.type == "cuda":  # or each process would also take memory on the first GPU
            torch.cuda.set_device(run.device)
        with process_group() as is_first:
            metrics = experiment.run(run)
    except BadSetting as error:
        raise SystemExit(f"Bad setting: {error}") from None
    if is_first:
        text = json.dumps(metrics, indent=2)
        (folder / "metrics.json").write_text(text + "\n")
        print(f"{text}\nSaved in {folder}")


if __name__ == "__main__":
    # A launcher's new processes, as on a cluster, must find `experiments` too.
    folders = str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    allow_lazy_help()
    main()
