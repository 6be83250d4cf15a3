"""What a run leaves behind: tables, the chart and profiles."""
