"""The Adult census data (Becker and Kohavi, 1996), and fairness problems on it."""

import csv
import gzip
import io
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import epsmd_jax as ep

GROUPS = ("Male", "Female", "White", "Black")
PARITY, RATE_GAP = 0.03, 0.05
HIDDEN, BATCH, STEPS, LEARNING_RATE = 32, 256, 2000, 0.01
_COLUMNS, _NUMERIC, _RACE, _SEX = 15, (0, 2, 4, 10, 11, 12), 8, 9


class Split(NamedTuple):
    inputs: np.ndarray
    labels: np.ndarray
    groups: np.ndarray


def read_rows(path: Path) -> np.ndarray:
    """The rows of one of the original files, gzipped or not."""
    content = path.read_bytes()
    content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    text = io.StringIO(content.decode(encoding, errors="replace"), newline=None)
    rows = []
    for number, cells in enumerate(csv.reader(text, skipinitialspace=True), 1):
        cells = [cell.strip() for cell in cells]
        if not any(cells) or cells[0].startswith("|"):
            continue
        cells[-1] = cells[-1].rstrip(".")
        if not (
            len(cells) == _COLUMNS
            and cells[-1] in ("<=50K", ">50K")
            and cells[_SEX] in GROUPS
            and all(cells[column].isdecimal() for column in _NUMERIC)
        ):
            raise ValueError(
                f"{path}, line {number}: not a row of the original Adult files: {cells}"
            )
        rows.append(cells)
    if not rows:
        raise ValueError(f"{path} holds no rows.")
    return np.array(rows)


def load(folder: Path) -> tuple[Split, Split]:
    """The training and test sets: numbers standardised, categories one-hot, "?" as a category."""
    tables = []
    for name in ("adult.data", "adult.test"):
        paths = [path for path in (folder / name, folder / f"{name}.gz") if path.exists()]
        if not paths:
            raise FileNotFoundError(
                f"{folder} has neither {name} nor {name}.gz; see docs/training.md."
            )
        tables.append(read_rows(paths[0]))
    train = tables[0]

    def encode(table: np.ndarray) -> Split:
        numbers, seen = table[:, _NUMERIC].astype(float), train[:, _NUMERIC].astype(float)
        columns = [(numbers - seen.mean(axis=0)) / seen.std(axis=0)]
        columns += [
            table[:, [c]] == np.unique(train[:, c])
            for c in range(_COLUMNS - 1)
            if c not in _NUMERIC
        ]
        groups = table[:, [_SEX, _SEX, _RACE, _RACE]] == np.array(GROUPS)
        return Split(
            *(
                np.asarray(a, np.float32)
                for a in (np.hstack(columns), table[:, -1] == ">50K", groups)
            )
        )

    return encode(train), encode(tables[1])


def first_network(features: int, seed: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    shapes = {"w1": (features, HIDDEN), "b1": (HIDDEN,), "w2": (HIDDEN,), "b2": ()}
    fans = {"w1": features, "b1": features, "w2": HIDDEN, "b2": HIDDEN}
    return {
        name: np.asarray(random.uniform(-1, 1, shape) / fans[name] ** 0.5, np.float32)
        for name, shape in shapes.items()
    }


def logits(params, inputs):
    if "w1" in params:
        inputs = jax.nn.relu(inputs @ params["w1"] + params["b1"][None])
    return inputs @ params["w2"] + params["b2"]


def loss(params, inputs, labels, groups):
    return optax.sigmoid_binary_cross_entropy(logits(params, inputs), labels).mean()


def parity(params, inputs, labels, groups):
    """Each group's mean probability is within `PARITY` of the overall mean."""
    probabilities = jax.nn.sigmoid(logits(params, inputs))
    gaps = probabilities @ groups / groups.sum(axis=0) - probabilities.mean()
    return jnp.concatenate([gaps, -gaps]) - PARITY


def opportunity(params, inputs, labels, groups):
    """Each group's true-positive rate is at least the overall one less `RATE_GAP`."""
    scores = logits(params, inputs)
    hits = ep.with_surrogate(scores > 0, jax.nn.sigmoid(4 * scores)) * labels
    return hits.sum() / labels.sum() - hits @ groups / (labels @ groups) - RATE_GAP


def optimizer(steps: int = STEPS) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))


_METHOD = ep.ProxLinear(optimizer=optimizer())


def train(params, data: Split, seed: int, constraint=None) -> ep.Result:
    ineq = None if constraint is None else ep.Minibatch(constraint, BATCH)
    problem = ep.Problem(ep.Minibatch(loss, BATCH), ineq=ineq)
    return ep.solve(
        problem, params, args=tuple(data), key=jax.random.key(seed), method=_METHOD, max_steps=STEPS
    )
