"""From the memory in checkpoints of older formats to today's."""

from typing import Any

from torchsfp.solvers.base import State

_SHARED = {"least": "best_objective", "error": "kkt_residual"}
_OF_OUTER_ITERATIONS = {
    "rounds": "outer_iterations",
    "steps": "inner_steps",
    "natural": "scales",
    "boost": "penalty",
    "residuals": "violations",
    "remoteness": "infeasibility",
    "least_error": "least_residual",
    "earlier_least": "earlier_objective",
    "values": "objectives",
}


def migrate(state: State, saved: dict[str, Any]) -> None:
    """Format 2 has one flat memory for `minimize`. All else is read as it is."""
    if saved["version"] > 2 or not saved["settings"].startswith("Multipliers("):
        return
    own = {(_SHARED | _OF_OUTER_ITERATIONS).get(k, k): v for k, v in state.memory.items()}
    shared = {k: own.pop(k) for k in ("x", "multipliers", "best", "verdict", *_SHARED.values())}
    seeking = "compromise" if own["outer_iterations"] else "first point"
    phase = {"open": "start", "seek": seeking, "lower": "outer"}[own.pop("phase")]
    memory = own if phase == "outer" else {"inner": own["inner"]}
    state.memory = {**shared, "phase": phase, "memory": memory}
