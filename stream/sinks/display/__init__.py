"""What the live page, the terminal and the dashboards show. It is derived here, once, for all three."""
