"""Runs `cooper_adult.py` under the Python that has PyTorch."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from bench.problems import adult

_SECONDS_A_RUN = 60


def run_cooper(
    python: str, data: adult.Split, settings: list[tuple]
) -> tuple[list[dict], np.ndarray]:
    """The trained networks and their times, for rows of (seed, bound, dual rate, it decays)."""
    starts = [
        adult.first_network(data.inputs.shape[1], s)
        for s in range(max(row[0] for row in settings) + 1)
    ]
    with tempfile.TemporaryDirectory() as folder:
        job, answers = Path(folder, "job.npz"), Path(folder, "answers.npz")
        np.savez(
            job,
            settings=settings,
            steps=adult.STEPS,
            batch=adult.BATCH,
            learning_rate=adult.LEARNING_RATE,
            **data._asdict(),
            **{name: np.stack([start[name] for start in starts]) for name in starts[0]},
        )
        script = Path(__file__).with_name("cooper_adult.py")
        subprocess.run(
            [python, script, job, answers], check=True, timeout=_SECONDS_A_RUN * len(settings)
        )
        trained = dict(np.load(answers))
    seconds = trained.pop("seconds")
    return [
        {name: value[i] for name, value in trained.items()} for i in range(len(settings))
    ], seconds
