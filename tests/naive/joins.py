"""Joins by their definitions: what holds in each half day, looked up record by record.

Times are whole numbers. A row is (id, from, to, start, stop), and a record a dict.
"""

from collections import defaultdict


def _in_turn(records, subject):
    return sorted((r for r in records if r["id"] == subject), key=lambda r: r["time"])


def _one_each(records, rule):
    by_time = defaultdict(list)
    for record in records:
        by_time[record["time"]].append(record)
    for tied in by_time.values():
        values = [record["x"] for record in tied]
        summaries = {"mean": sum(values) / len(values), "min": min(values), "max": max(values)}
        if rule in summaries:
            yield tied[-1] | {"x": summaries[rule]}
        else:
            yield tied[0] if rule == "first" else tied[-1]


def joined(records, subject, at, kind, *, lag=0, expiry=None, **options):
    """The new column of a subject at a time between whole numbers. None is a gap."""
    past = [r for r in _in_turn(records, subject) if r["time"] + lag < at]
    if kind in ("value", "total"):
        past = [record for record in past if record["x"] is not None]
    if options.get("same_time") or kind == "value":
        filled = [r | {"x": r["x"] or 0} for r in past]
        past = list(_one_each(filled, options.get("same_time")))
    if kind == "time_since":
        if not past:
            return "never" if "breaks" in options else None
        elapsed = at - lag - past[0 if options.get("since") == "first" else -1]["time"]
        if "breaks" not in options:
            return elapsed
        lower = max(edge for edge in [0, *options["breaks"]] if edge < elapsed)
        upper = [edge for edge in options["breaks"] if edge > elapsed]
        return f"{lower}-{min(upper)}" if upper else f"{lower}+"

    def length(record):
        if "end" in options:
            return 99 if record["until"] is None else record["until"] - record["time"]
        return record["days"] if "duration" in options else expiry or 99

    grace = options.get("grace", 0)
    if options.get("overlap") == "extend":  # One tablet a day, while there are any.
        supply = 0
        covered = -99
        for day in range(-20, int(at + 20) - 19):
            supply += sum(length(record) for record in past if record["time"] + lag == day)
            if any(record["time"] + lag == day for record in past):
                covered = max(covered, day)
            if supply:
                supply -= 1
                covered = day + 1
        return int(at < covered + grace)
    if kind == "value":
        if past and at < past[-1]["time"] + lag + length(past[-1]):
            return past[-1]["x"]
        return options.get("otherwise")
    holding = [record for record in past if at < record["time"] + lag + length(record) + grace]
    if kind == "total":
        return sum(record["x"] for record in holding)
    return len(holding) if kind == "count" else int(bool(holding))


def moved(rows, records, *, order, allowed, absorbing, records_first):
    """One subject's days (from, to, start), where a record's "state" asks for a move."""
    turn = sorted(order, key=lambda state: state in absorbing)
    waiting = sorted(records, key=lambda r: (r["time"], turn.index(r["state"])))

    def through(time, state):
        recurred = False
        while waiting and waiting[0]["time"] <= time:
            asked = waiting.pop(0)["state"]
            if (state, asked) in allowed and state not in absorbing:
                recurred = recurred or asked == state
                state = asked
        return state, recurred

    days = []
    state = own = None
    for _, origin, target, start, stop in rows:
        if state in absorbing:
            break
        state, _ = through(start, state if origin == own else origin)
        own = target or origin
        for day in range(start, stop):
            if state in absorbing:
                break
            event = target if day + 1 == stop else None
            jump = event if event != origin else None
            new, recurred = through(day + 1, state if records_first else jump or state)
            if records_first and jump and new not in absorbing:
                new = jump
            happens = new != state or recurred or event == origin
            days.append((state, new if happens else None, day))
            state = new
    return days


def counted(rows, records, states, *, distinct):
    """The same days, where the first of the states is divided by the records so far."""

    def divided(state, time):
        seen = {r["state"] if distinct else r["time"] for r in records if r["time"] <= time}
        return states[min(len(seen), len(states) - 1)] if state == states[0] else state

    days = []
    for _, origin, target, start, stop in rows:
        for day in range(start, stop):
            event = target if day + 1 == stop else None
            old = divided(origin, day)
            new = divided(event or origin, day + 1)
            days.append((old, new if event or new != old else None, day))
    return days
