"""The printed form of a case's figures."""

import pandas as pd

_TOLERANCE = 3  # Monte Carlo errors of a bias


def describe(table: pd.DataFrame) -> str:
    """A line of ranges, then one for each target that is off, biased, warned of or failed."""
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
        if row.outside:
            remarks.append(f"{'MISS ' * row.miss}{row.rate:.1%} ± {row.mc_error:.1%}")
        if row.warned > 0:
            remarks.append(f"{row.warned:.1%} warned")
        if abs(row.bias) > _TOLERANCE * row.bias_mc_error:
            remarks.append(f"bias {row.bias:.3g} ± {row.bias_mc_error:.2g}")
        if row.failed:
            remarks.append(f"{row.failed} failed")
        if remarks:
            lines.append(f"    {row.measure} of {row.target}: {', '.join(remarks)}")
    if first["raised"]:
        lines.append(f"    raised {first['raised']}")
    return "\n".join(lines)
