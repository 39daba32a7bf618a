"""Lists in the order of subject and time: sorting one, merging two, and sums along one."""

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, kernel


@kernel
def sort_within_subjects(
    subject: Codes, time: Floats, free: Positions, out: Positions, out_time: Floats
) -> None:
    """Write the stable order by subject and time to `out`, and the times in it to `out_time`.

    Entries are dealt to their subjects, and each subject's are sorted by insertion. That is quick
    where they are few, or nearly in order.

    free : (subjects,) where each subject's entries begin in the order. It is used up.

    Source: counting sort and insertion sort.
    Test: `test_the_order_is_that_of_a_stable_sort`.
    """
    for i in range(subject.size):
        place = free[subject[i]]
        free[subject[i]] = place + 1
        out[place] = i
        out_time[place] = time[i]
    first = 0
    for end in free:
        for i in range(first + 1, end):
            entry = out[i]
            moment = out_time[i]
            place = i
            while place > first and out_time[place - 1] > moment:
                out[place] = out[place - 1]
                out_time[place] = out_time[place - 1]
                place -= 1
            out[place] = entry
            out_time[place] = moment
        first = end


@kernel
def cut_rows(
    subject: Codes,
    start: Floats,
    stop: Floats,
    cut_subject: Codes,
    cut_time: Floats,
    out_row: Positions,
    out_start: Floats,
) -> int:
    """Cut each row (start, stop] at its subject's times inside it, and return the pieces' number.

    subject, start, stop : (n,) the rows.
    cut_subject, cut_time : (m,) the cuts, which may repeat.
    out_row, out_start : (n + m,) for each piece, the row that it is part of and where it starts.

    Source: the help page of `tmerge` in R's survival, for which times cut a row.
    Twin: `joined` in tests/naive/joins.py.
    """
    count = 0
    cut = 0
    for row in range(subject.size):
        out_row[count] = row
        out_start[count] = start[row]
        count += 1
        while cut < cut_subject.size and cut_subject[cut] < subject[row]:
            cut += 1
        while (
            cut < cut_subject.size
            and cut_subject[cut] == subject[row]
            and cut_time[cut] < stop[row]
        ):
            if cut_time[cut] > out_start[count - 1]:
                out_row[count] = row
                out_start[count] = cut_time[cut]
                count += 1
            cut += 1
    return count


@kernel
def find_latest(
    entry_subject: Codes,
    entry_time: Floats,
    subject: Codes,
    time: Floats,
    inclusive: bool,
    out: Positions,
) -> None:
    """Write to out[i] the last entry of subject[i] before time[i], or -1 if there is none.

    entry_subject, entry_time : (m,) the list to look in.
    subject, time, out : (n,) what to look up. With `inclusive`, an entry at that time counts.

    Source: the last value carried forward, as by `tdc` of `tmerge` in R's survival.
    Twin: `joined` in tests/naive/joins.py.
    """
    passed = 0
    for i in range(subject.size):
        while passed < entry_subject.size and entry_subject[passed] < subject[i]:
            passed += 1
        while (
            passed < entry_subject.size
            and entry_subject[passed] == subject[i]
            and (entry_time[passed] < time[i] or (inclusive and entry_time[passed] == time[i]))
        ):
            passed += 1
        found = passed > 0 and entry_subject[passed - 1] == subject[i]
        out[i] = passed - 1 if found else -1


@kernel
def running_totals(subject: Codes, sign: Floats, amount: Floats, out: Floats) -> None:
    """Write to out[i] the sum of sign[j] amount[j] over the subject's entries j <= i.

    sign : (n,) 1 where a record comes into force, and -1 where it lapses. While none is in force
    the sum is exactly 0, whatever rounding has left.

    Source: `cumtdc` of `tmerge` in R's survival, which has no lapses.
    Twin: `joined` in tests/naive/joins.py.
    """
    total = 0.0
    in_force = 0.0
    for i in range(subject.size):
        if i > 0 and subject[i] != subject[i - 1]:
            total = 0.0
            in_force = 0.0
        in_force += sign[i]
        total = total + sign[i] * amount[i] if in_force > 0 else 0.0
        out[i] = total


@kernel
def queued_ends(subject: Codes, begin: Floats, end: Floats, out: Floats) -> None:
    """Write when each period ends if it waits for the one before it.

    out[i] = end[i] + max(out[i - 1] - begin[i], 0), within a subject.

    Source: the recursion of a queue with one server.
    Twin: `joined` in tests/naive/joins.py.
    """
    busy_until = -np.inf
    for i in range(subject.size):
        if i > 0 and subject[i] != subject[i - 1]:
            busy_until = -np.inf
        busy_until = end[i] + max(busy_until - begin[i], 0.0)
        out[i] = busy_until
