"""Following subjects through their own transitions and the moves that records ask for."""

from typing import NamedTuple

from msengine_kernels.compiling import ZERO, Bools, Codes, Floats, Positions, helper, kernel

# What became of a record.
IDLE = 0  # It lies after follow-up, or names the state that the subject is in.
MOVED = 1
REFUSED = 2  # The graph does not allow the move.
OVERTAKEN = 3  # Follow-up ended in another state at that very time.


class StateRows(NamedTuple):
    """Spells (start, stop], sorted by subject and time."""

    owner: Positions  # the subject; in the output, the row that a spell is part of
    origin: Codes
    target: Codes  # -1 for no transition
    start: Floats
    stop: Floats


class StateRecords(NamedTuple):
    """Records that name a state, sorted by subject, time and turn, and room for their fate."""

    subject: Codes
    time: Floats
    state: Codes
    fate: Codes
    met_in: Codes  # the state that the subject was in


@helper
def _follow(
    moves: StateRecords, first: int, last: int, state: int, allowed: Bools, absorbing: Bools
) -> tuple[int, bool]:
    """The state after the records from `first` up to `last`, and whether one was a recurrence."""
    recurred = False
    for record in range(first, last):
        asked = int(moves.state[record])
        moves.met_in[record] = state
        if allowed[state, asked]:
            moves.fate[record] = MOVED
            recurred |= asked == state
            state = asked
        elif asked != state and not absorbing[state]:
            moves.fate[record] = REFUSED
    return state, recurred


@helper
def _through(moves: StateRecords, record: int, subject: int, time: float) -> int:
    """The first record from this one on that is not the subject's, or is later than the time."""
    while (
        record < moves.time.size and moves.subject[record] == subject and moves.time[record] <= time
    ):
        record += 1
    return record


@kernel
def follow_moves(
    rows: StateRows,
    moves: StateRecords,
    allowed: Bools,
    absorbing: Bools,
    records_first: bool,
    out: StateRows,
) -> int:
    """Write the rows that result when records move their subjects, and return their number.

    Records up to a row's start set its state. All that happens at one time is one transition, in
    which the row's own comes first unless `records_first`. Follow-up ends in an absorbing state,
    and a subject who starts in one keeps a row of no length.

    allowed : (states, states) the moves that a record may make. absorbing : (states,).
    out : room for as many rows as there are rows and records.

    Source: `event` of `tmerge` in R's survival, for the row that an event falls into.
    Twin: `moved` in tests/naive/joins.py.
    """
    count = 0
    record = ZERO
    state = ZERO
    own_state = ZERO  # as it would be without the records
    for row in range(rows.owner.size):
        subject = rows.owner[row]
        enters = row == 0 or subject != rows.owner[row - 1]
        if not enters and absorbing[state]:
            continue
        if enters or rows.origin[row] != own_state:  # It may have changed in a gap.
            state = ZERO + rows.origin[row]
        while record < moves.time.size and moves.subject[record] < subject:
            record += 1
        now = rows.start[row]
        earlier = record
        record = _through(moves, record, subject, now)
        state, _ = _follow(moves, earlier, record, state, allowed, absorbing)
        if absorbing[state] and not enters:
            continue
        stop = now if absorbing[state] else rows.stop[row]
        own_target = ZERO + rows.target[row]
        own_state = ZERO + rows.origin[row] if own_target < 0 else own_target
        while True:
            pending = record < moves.time.size and moves.subject[record] == subject
            time = min(moves.time[record], stop) if pending else stop
            earlier = record
            record = _through(moves, record, subject, time)
            has_own = time == rows.stop[row] and own_target >= 0
            own_recurs = has_own and own_target == rows.origin[row]
            own_moves = has_own and not own_recurs
            reached = own_target if own_moves and not records_first else state
            reached, recurred = _follow(moves, earlier, record, reached, allowed, absorbing)
            if own_moves and records_first and not absorbing[reached]:
                reached = own_target
            if absorbing[reached]:
                for tied in range(earlier, record):
                    asked = moves.state[tied]
                    if allowed[state, asked] and asked != reached and moves.fate[tied] != REFUSED:
                        moves.fate[tied] = OVERTAKEN
            happens = reached != state or recurred or own_recurs
            if happens or time == stop:
                out.owner[count] = row
                out.origin[count] = state
                out.target[count] = reached if happens else -1
                out.start[count] = now
                out.stop[count] = time
                count += 1
                now = time
            state = reached
            if time == stop or absorbing[state]:
                break
    return count
