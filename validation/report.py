"""The printed form of a case's figures."""

import pandas as pd

from validation.trials import TOLERANCE


def describe(table: pd.DataFrame) -> str:
    """A line of ranges, then a line for each target that misses, is biased or has failed fits."""
    first = table.iloc[0]
    parts = [
        f"{measure} {rates.min():.1%} to {rates.max():.1%}"
        for measure, rates in table.groupby("measure", sort=False)["rate"]
    ]
    parts.append(f"MC error {table['mc_error'].max():.1%}")
    if table["sd"].notna().any():
        parts.append(f"largest bias {(table['bias'].abs() / table['sd']).max():.2f} sd")
    lines = [f"{first['case']}, n = {first['n']}, {first['trials']} trials: {', '.join(parts)}"]
    for row in table.itertuples():
        remarks = []
        if row.miss:
            remarks.append(f"MISS {row.rate:.1%} ± {row.mc_error:.1%}")
        if abs(row.bias) > TOLERANCE * row.bias_mc_error:
            remarks.append(f"bias {row.bias:.3g} ± {row.bias_mc_error:.2g}")
        if row.failed:
            remarks.append(f"{row.failed} failed")
        if remarks:
            lines.append(f"    {row.measure} of {row.target}: {', '.join(remarks)}")
    if first["raised"]:
        lines.append(f"    raised {first['raised']}")
    return "\n".join(lines)
