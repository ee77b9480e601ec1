"""Cooper on the Adult network. It needs only NumPy, PyTorch and Cooper, so any venv can run it.

    python cooper_adult.py job.npz answers.npz

The job holds the data, the starts and one row of `settings` a run: seed, bound, dual learning rate,
and whether the dual rate decays with the primal one.
"""

import sys
import time

import cooper
import numpy as np
import torch

NAMES = ("w1", "b1", "w2", "b2")


class Parity(cooper.ConstrainedMinimizationProblem):
    def __init__(self, bound):
        super().__init__()
        self.bound = bound
        self.gaps = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=8),
        )

    def compute_cmp_state(self, params, inputs, labels, groups):
        w1, b1, w2, b2 = params
        logits = torch.relu(inputs @ w1 + b1) @ w2 + b2
        probabilities = torch.sigmoid(logits)
        gaps = probabilities @ groups / groups.sum(0) - probabilities.mean()
        state = cooper.ConstraintState(violation=torch.cat([gaps, -gaps]) - self.bound)
        loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, labels)
        return cooper.CMPState(loss=loss, observed_constraints={self.gaps: state})


def train(job, data, seed, bound, dual_rate, dual_decays):
    torch.manual_seed(seed)
    steps, batch = int(job["steps"]), int(job["batch"])
    params = [torch.tensor(job[name][seed], requires_grad=True) for name in NAMES]
    problem = Parity(bound)
    primal = torch.optim.Adam(params, lr=float(job["learning_rate"]))
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_rate, maximize=True)
    schedules = [
        torch.optim.lr_scheduler.CosineAnnealingLR(o, steps)
        for o in (primal, dual)[: 1 + dual_decays]
    ]
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    )
    began = time.perf_counter()
    for rows in torch.randint(len(data["inputs"]), (steps, batch)):
        columns = {name: column[rows] for name, column in data.items()}
        optimizer.roll(compute_cmp_state_kwargs={"params": params, **columns})
        for schedule in schedules:
            schedule.step()
    return [param.detach().numpy() for param in params], time.perf_counter() - began


if __name__ == "__main__":
    torch.set_num_threads(1)  # Faster than more threads at this size.
    job = dict(np.load(sys.argv[1]))
    data = {name: torch.from_numpy(job[name]) for name in ("inputs", "labels", "groups")}
    runs = [
        train(job, data, int(s), bound, rate, int(decays))
        for s, bound, rate, decays in job["settings"].tolist()
    ]
    trained = {name: np.stack([params[i] for params, _ in runs]) for i, name in enumerate(NAMES)}
    np.savez(sys.argv[2], seconds=[seconds for _, seconds in runs], **trained)
