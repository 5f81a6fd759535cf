"""What a comparison shows, in plain sentences that claim no more than its intervals allow."""

from swarm_gym.benchmark.ranking import label, paired_difference, ranked
from swarm_gym.benchmark.results import Results, Score
from swarm_gym.ocp.planning.check.plan_check import PlanReport
from swarm_gym.policies.policy import LEARNED, PLAN


def best_of(results: Results, *kinds: str) -> Score | None:
    """The best row of those kinds, or of any, that is not told θ."""
    fair = (row for row in ranked(results) if not row.get("told_theta"))
    return next((row for row in fair if not kinds or row.get("kind") in kinds), None)


def answer(results: Results) -> str:
    """Who is best, and whether learning beats the plan."""
    best = best_of(results)
    if best is None:
        return "Every controller here is told θ, so none is a fair rival."
    sentence = f"{label(best)} has the lowest cost, J = {best['cost']:.3g}."
    learned, plan = best_of(results, LEARNED), best_of(results, PLAN)
    others = [row for row in ranked(results) if row is not best and not row.get("told_theta")]
    if learned and plan:
        sentence += _against(results, learned, plan, "The best learned policy", "the best plan")
    elif others:
        sentence += _against(results, best, others[0], "The leader", "the runner-up")
    return sentence


def _against(results: Results, first: Score, second: Score, its_role: str, their_role: str) -> str:
    found, needed = paired_difference(results, first["name"], second["name"])
    subject = f" {its_role}, {label(first)},"
    rival = f"{their_role}, {label(second)}"
    amount = (
        f"the paired difference in J is {found.mean:+.2g} [{found.low:+.2g}, {found.high:+.2g}]"
    )
    if needed > results["episodes"]:
        return (
            f"{subject} cannot be ranked surely against {rival}: {amount}, but that interval "
            f"needs at least {needed:,} episodes."
        )
    if found.low <= 0 <= found.high:
        return f"{subject} is not surely different from {rival}: {amount}."
    verb = "beats" if found.high < 0 else "loses to"
    share = (
        f", or {abs(found.mean) / second['cost']:.0%} of the latter's"
        if second["cost"] > 1e-6
        else ""
    )
    return f"{subject} {verb} {rival}, with 95% confidence: {amount}{share}."


def meaning_for_the_ranking(check: PlanReport) -> str:
    if check.own_nodes_only:
        return "A plan solved on more nodes may do better, so beating this one says little."
    if check.passed:
        return "No nearby open-loop plan does better on its own problem."
    if check.finite_steps.improvable:
        return (
            "A better plan lies nearby, so a policy that narrowly beats it has not beaten planning."
        )
    return "It is not certified, but the check found no better plan nearby."
