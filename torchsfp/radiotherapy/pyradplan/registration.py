"""Offering torchsfp to pyRadPlan's `fluence_optimization`."""

from torchsfp.radiotherapy.pyradplan.installed import require_pyradplan


def register_with_pyradplan() -> None:
    """Let `pln.prop_opt = {"problem": "torchsfp", "goals": ...}` choose `plan` as the optimiser.

    Further keys are `plan`'s arguments. The `Outcome` is `opt_info["result_info"]["outcome"]`.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.register_with_pyradplan()  # doctest: +SKIP
    """
    require_pyradplan()
    from pyRadPlan.optimization import problems

    from torchsfp.radiotherapy.pyradplan.problem import ClinicalGoals

    if ClinicalGoals.short_name not in problems.get_available_problems():
        problems.register_problem(ClinicalGoals)
