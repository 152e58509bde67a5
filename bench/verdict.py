"""From times to a verdict. Only ratios are judged, so the speed of the machine drops out."""

import json
import statistics

ALLOWED_SLOWDOWN = 1.25
CALM_ROUNDS = 25
ATTEMPTS = 15


def calmest(rounds):
    """Of (time, baseline time) pairs, those in which the baseline ran fastest.

    A neighbour on the same core slows dense arithmetic more than G, so even ratios suffer from it.
    Choosing by the subject's own time would favour the cheap steps of a closed loop.
    """
    return sorted(rounds, key=lambda times: times[1])[:CALM_ROUNDS]


def median_ratio(rounds):
    return statistics.median(time / baseline for time, baseline in calmest(rounds))


def complaints(ratio, *, recorded=None, target=None):
    """Why this ratio fails. Empty if it passes."""
    found = []
    if recorded is not None and not ratio <= ALLOWED_SLOWDOWN * recorded:
        found.append(f"{ratio:.3g} is {ratio / recorded - 1:.0%} worse than the recorded {recorded:.3g}")
    if target is not None and not ratio <= target:
        found.append(f"{ratio:.3g} misses the target of {target:.3g}")
    return found


def confirmed(ratio, measure_again, **limits):
    """A failing ratio is measured again, and the best stands: noise passes, and a regression stays."""
    for _ in range(ATTEMPTS - 1):
        if not complaints(ratio, **limits):
            break
        ratio = min(ratio, measure_again())
    return ratio


def _whole_record(path):
    return json.loads(path.read_text()) if path.exists() else {}


def recorded_ratios(path, instruction_set):
    """G is scalar code and the kernels are not, so a ratio holds for one SIMD width only."""
    return _whole_record(path).get(instruction_set, {}).get("ratios", {})


def record_ratios(path, instruction_set, machine, ratios):
    """Replace these ratios. Other benchmarks and other instruction sets keep theirs."""
    rounded = {name: float(f"{ratio:.4g}") for name, ratio in ratios.items()}
    entry = {"machine": machine, "ratios": recorded_ratios(path, instruction_set) | rounded}
    whole = _whole_record(path) | {instruction_set: entry}
    path.write_text(json.dumps(whole, indent=2, sort_keys=True) + "\n")
