"""Learn a map's parameters by differentiating through a solve.

A sensor blurs a signal with an unknown kernel and saturates. From pairs of signals and readings
the script finds the kernel for which solving `sensor(x) = reading, x ≥ 0` recovers the signals.
"""

import torch
from experiment import Experiment, main
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchsfp as sfp

KERNEL = torch.tensor([0.1, 0.25, 0.9, 0.35, -0.1], dtype=torch.float64)


class Sensor(nn.Module):
    def __init__(self, kernel: Tensor) -> None:
        super().__init__()
        self.kernel = nn.Parameter(kernel.clone())

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.conv1d(x[None], self.kernel[None, None], padding=4)[0].asinh()


@torch.no_grad()
def examples(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Signals, about half of whose entries are zero, and their noisy readings."""
    random = torch.Generator().manual_seed(seed)
    signals = torch.randn(count, 16, generator=random, dtype=torch.float64).relu()
    readings = torch.vmap(Sensor(KERNEL))(signals)
    return signals, readings + 0.01 * torch.randn(readings.shape, generator=random)


def recovery_error(sensor: Sensor, signals: Tensor, readings: Tensor) -> Tensor:
    """The mean squared error of one batched solve."""
    problem = sfp.Problem(sfp.Constraint(sfp.Point(readings), sensor), sfp.NonNegative())
    result = sfp.solve(problem, torch.zeros_like(signals), differentiable=True, progress=False)
    return (result.x - signals).square().mean()


def learn(experiment: Experiment) -> None:
    training, unseen = examples(32, seed=0), examples(32, seed=1)
    sensor = Sensor(torch.tensor([0.0, 0.0, 1.0, 0.0, 0.0], dtype=torch.float64))
    optimizer = torch.optim.Adam(sensor.parameters(), lr=0.03, betas=(0.7, 0.99))

    @torch.no_grad()
    def row(name: str, model: Sensor) -> tuple[str, str, float]:
        taps = ", ".join(f"{tap:.3f}" for tap in model.kernel.tolist())
        return name, taps, float(recovery_error(model, *unseen).sqrt())

    rows, errors = [row("start", sensor)], []
    for _ in range(5 if experiment.quick else 60):
        optimizer.zero_grad()
        loss = recovery_error(sensor, *training)
        loss.backward()
        optimizer.step()
        errors.append(loss.item() ** 0.5)
    rows += [row("learnt", sensor), row("true", Sensor(KERNEL))]
    header = ["kernel", "taps", "RMS error on unseen signals"]
    experiment.table(f"After {len(errors)} steps of Adam", header, rows)

    figure = Figure((5, 3), layout="constrained")
    figure.add_subplot(xlabel="step", ylabel="RMS error on the training signals").semilogy(errors)
    experiment.save(figure, "training")


if __name__ == "__main__":
    main("learn-map", __doc__, [learn])
