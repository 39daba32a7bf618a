"""The data model: checked histories, their state graph, and designs from formulas."""
