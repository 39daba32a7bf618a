"""The rows at risk of a transition, as the twins of hazard models take them."""


def rows_for(frame, pair, clock="forward", strata=False):
    same_stay = (
        (frame["id"] == frame["id"].shift())
        & frame["to"].shift().isna()
        & (frame["from"] == frame["from"].shift())
    )
    entered = frame["start"].where(~same_stay).ffill()
    rows = frame.assign(entered=entered, event=frame["to"] == pair[1], stratum=frame["g"] * strata)
    if clock == "reset":
        rows = rows.assign(start=rows["start"] - entered, stop=rows["stop"] - entered)
    return rows[rows["from"] == pair[0]]
